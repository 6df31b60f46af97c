"""PETSc matrices and solvers acting on arrays, and the choice of solver by size."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ldf_fem.algebra.transposition import Transposition
from ldf_fem.errors import SolverError

OPTIONS_PREFIX = "ldf_"

# Unknowns a slice at which each method takes over, by dimension (docs/performance.md).
_SUPERNODAL_FROM = {1: np.inf, 2: 300_000, 3: 500}
DISTRIBUTED_FROM = {1: np.inf, 2: 100_000, 3: 20_000}  # a split mesh's factorisations are split too
SHARED_FROM = {1: np.inf, 2: 400, 3: 200}  # one factorisation preconditions every slice
_MULTIGRID_FROM = {1: np.inf, 2: 1_000_000, 3: 100_000}


class Method(Enum):
    """How the spatial problems are solved."""

    PETSC = "PETSc's own factorisation"
    MUMPS = "MUMPS"
    MULTIGRID = "Krylov with algebraic multigrid"

    @staticmethod
    def for_size(unknowns: float, dimension: int, space_ranks: int) -> "Method":
        if unknowns >= _MULTIGRID_FROM[dimension]:
            return Method.MULTIGRID
        if space_ranks == 1 and unknowns < _SUPERNODAL_FROM[dimension]:
            return Method.PETSC
        return Method.MUMPS if PETSc.Sys.hasExternalPackage("mumps") else Method.MULTIGRID


@contextmanager
def petsc_settings(options: Mapping[str, object]) -> Iterator[None]:
    """Offer options to our PETSc objects, and to no others, for the length of the block."""
    database = PETSc.Options(OPTIONS_PREFIX)
    added = {key.lstrip("-"): value for key, value in options.items()}
    added = {key: value for key, value in added.items() if not database.hasName(key)}
    for key, value in added.items():
        database[key] = value
    try:
        yield
    finally:
        for key in added:
            database.delValue(key)


@contextmanager
def calling_back() -> Iterator[None]:
    """Let an exception from a callback, Ctrl-C included, leave PETSc or SLEPc as itself."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None


class Shell:
    """A function of arrays, as the context of a Python matrix or preconditioner."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._function(x.array_r)

    apply = mult

    def matrix(self, size: int, comm: MPI.Comm) -> PETSc.Mat:
        return PETSc.Mat().createPython([(size, None)] * 2, self, comm)


class Operator:
    """A square PETSc matrix that multiplies and solves with this rank's part of a vector.

    Every method is collective on the matrix's communicator.

    Args:
        is_ordered: Whether the unknowns are in a fill-reducing order, as on one rank a space's are.
    """

    def __init__(
        self, matrix: PETSc.Mat, method: Method, *, symmetric: bool = True, is_ordered: bool = True
    ) -> None:
        self._is_ordered = is_ordered
        self.matrix, self.method, self.symmetric = matrix, method, symmetric
        self._ksp: PETSc.KSP | None = None
        self._in, self._out = matrix.createVecs()

    def times(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.matrix.mult, x)

    def transpose_times(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.matrix.multTranspose, x)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The inverse times a vector, or each of some rows; a change is factorised anew."""
        return self._checked(self._inverse(b, self._solver().solve))

    def precondition(self, b: np.ndarray) -> np.ndarray:
        """The same with the preconditioner alone: the factorisation, or one cycle of multigrid."""
        return self._inverse(b, self._solver().getPC().apply)

    def transpose_solve(self, b: np.ndarray) -> np.ndarray:
        if self.symmetric:
            return self.solve(b)
        return self._checked(self._apply(self._solver().solveTranspose, b))

    def _inverse(self, b: np.ndarray, action: Callable[[PETSc.Vec, PETSc.Vec], None]) -> np.ndarray:
        ksp = self._solver()
        if b.ndim == 1 or len(b) < 2 or ksp.getPC().getFactorSolverType() != "mumps":
            return self._apply(action, b)
        # MUMPS takes a block for little more than a vector, and needs one message for it.
        sizes, result = ((b.shape[1], None), (None, len(b))), np.empty(b.shape)
        given, found = (
            PETSc.Mat().createDense(sizes, array=rows.ravel(), comm=ksp.comm)
            for rows in (np.ascontiguousarray(b), result)
        )
        ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        return result

    def solve_each(self, operators: Sequence["Operator"], rows: np.ndarray, how: str) -> np.ndarray:
        """Each row solved with its own operator, which is of this kind, by the method named."""
        result, first = np.empty(rows.shape), 0
        for operator, run in itertools.groupby(operators):
            last = first + len(list(run))
            result[first:last], first = getattr(operator, how)(rows[first:last]), last
        return result

    def plus(self, factor: float, other: "Operator") -> "Operator":
        """This matrix plus `factor` times another of the same sparsity."""
        matrix = self.matrix.copy()
        matrix.axpy(factor, other.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return Operator(matrix, self.method, symmetric=self.symmetric and other.symmetric)

    def scaled(self, factor: float) -> "Operator":
        matrix = self.matrix.copy()
        matrix.scale(factor)
        return Operator(matrix, self.method, symmetric=self.symmetric)

    def _apply(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray) -> np.ndarray:
        given, result = np.array(x, order="C"), np.empty(x.shape)
        for row, product in zip(np.atleast_2d(given), np.atleast_2d(result), strict=True):
            self._in.placeArray(row)
            self._out.placeArray(product)
            try:
                action(self._in, self._out)
            finally:
                self._in.resetArray()
                self._out.resetArray()
        return result

    def _checked(self, solution: np.ndarray) -> np.ndarray:
        reason = self._solver().getConvergedReason()
        if reason < 0:
            self._ksp = None  # a failed factorisation would fail all later solves too
            raise SolverError(f"a linear solve failed: {reason_name(PETSc.KSP, reason)}")
        return solution

    def _solver(self) -> PETSc.KSP:
        if self._ksp is None:
            self._ksp = PETSc.KSP().create(self.matrix.comm)
            self._ksp.setOptionsPrefix(OPTIONS_PREFIX)
            if self.symmetric:
                self.matrix.setOption(PETSc.Mat.Option.SPD, True)
                self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._ksp.setOperators(self.matrix)
            configure(self._ksp, self.method, self.symmetric, self._is_ordered)
        return self._ksp


class DealtOperator(Operator):
    """One on a split mesh, for which each rank solves some of the rows whole.

    Args:
        whole: Makes the operator on one rank. It is not collective, and is called only if needed.
    """

    def __init__(self, split: Operator, dealer: Transposition, whole: Callable[[], Operator]):
        super().__init__(split.matrix, split.method, symmetric=split.symmetric)
        self._dealer, self._whole = dealer, functools.cache(whole)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._alone(b, "solve")

    def precondition(self, b: np.ndarray) -> np.ndarray:
        return self._alone(b, "precondition")

    def transpose_solve(self, b: np.ndarray) -> np.ndarray:
        return self._alone(b, "transpose_solve")

    def solve_each(self, operators: Sequence[Any], rows: np.ndarray, how: str) -> np.ndarray:
        def solve(mine: slice, whole: np.ndarray) -> np.ndarray:
            return Operator.solve_each(self, [its._whole() for its in operators[mine]], whole, how)

        return self._dealer.apply(rows, solve)

    def plus(self, factor: float, other: Operator) -> Operator:
        split = super().plus(factor, other)
        if not isinstance(other, DealtOperator):
            return split
        one, another = self._whole, other._whole
        return DealtOperator(split, self._dealer, lambda: one().plus(factor, another()))

    def _alone(self, b: np.ndarray, how: str) -> np.ndarray:
        rows = np.atleast_2d(b)
        return self.solve_each([self] * len(rows), rows, how).reshape(b.shape)


def configure(ksp: PETSc.KSP, method: Method, symmetric: bool, is_ordered: bool = True) -> None:
    """Set a KSP up to solve to full accuracy, by this method unless the options name another."""
    pc = ksp.getPC()
    ksp.setTolerances(rtol=1e-11, atol=0.0, max_it=1000)
    if method is Method.MULTIGRID:
        pc.setType("gamg")
    else:
        _factorise(ksp, method, symmetric, is_ordered)
    ksp.setType("preonly")
    ksp.setFromOptions()
    ksp.setTolerances(rtol=min(ksp.rtol, 1e-11), atol=0.0)  # no error estimate would notice less
    if ksp.getType() == "preonly" and pc.getType() not in ("cholesky", "lu"):
        ksp.setType("cg" if symmetric else "gmres")  # once is enough only for a factorisation


def _factorise(ksp: PETSc.KSP, method: Method, symmetric: bool, is_ordered: bool = True) -> None:
    pc = ksp.getPC()
    pc.setType("cholesky" if symmetric else "lu")
    # PETSc's threshold for a zero pivot is absolute, and our matrices come in any units.
    pc.setFactorPivot(zeropivot=1e-300)
    pc.setFactorSolverType("petsc" if method is Method.PETSC else "mumps")
    if is_ordered and ksp.comm.size == 1:
        pc.setFactorOrdering("natural")


def reason_name(solver_class: type, reason: int) -> str:
    """A PETSc or SLEPc converged reason, in words."""
    names = vars(solver_class.ConvergedReason)  # type: ignore[attr-defined]
    name = next((name for name, code in names.items() if code == reason), str(reason))
    return name.lower().replace("_", " ")
