"""The normal modes on one discretisation, by SLEPc, in a basis that no mesh or rank count moves."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc

from ldf_fem.algebra.linear import OPTIONS_PREFIX, Operator, configure, reason_name
from ldf_fem.errors import InputError, SolverError
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.symbols import Symbols

DEGENERATE = 1e-4  # eigenvalues closer than this, relatively, form one cluster
_SIGNIFICANT = 1e-3  # the least moment that decides a direction


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The slowest modes, with ∫ ρᵢ² = 1.

    Attributes:
        clusters: The sizes of the groups of degenerate modes; the last group is whole.
        densities: [mode, unknown] the ρᵢ.
        momenta: [mode, unknown] the ρ̂ᵢ.
    """

    state: SteadyState
    clusters: tuple[int, ...]
    eigenvalues: np.ndarray
    densities: np.ndarray
    momenta: np.ndarray


def spectrum(state: SteadyState, count: int, clusters: Sequence[int] | None = None) -> Spectrum:
    """Solve −D ∇²ρ̂ᵢ = λᵢ ρ̂ᵢ and λᵢ ρᵢ = ∇²(D ρᵢ) − ∇·(σ ∇ρ̂ᵢ) at ρ̄. Collective.

    Args:
        count: The least number of modes to find.
        clusters: Those of a well-resolved spectrum, since a coarse mesh splits degenerate modes.
    """
    forms, _ = state.bind(_mode_forms)
    weight, noise = state.operator(forms["weight"]), state.noise

    with _eigensolver(state, state.laplacian, weight) as eps:
        eigenvalues, momenta = _lowest(state, eps, count if clusters is None else sum(clusters))
    if clusters is None:
        clusters = _clusters(eigenvalues)
    eigenvalues, momenta = eigenvalues[: sum(clusters)], momenta[: sum(clusters)]
    densities = np.empty_like(momenta)
    for start, stop in itertools.pairwise(np.cumsum([0, *clusters])):
        momenta[start:stop] = _canonical(state, weight, momenta[start:stop])
        response = state.relaxation.plus(eigenvalues[start:stop].mean(), state.mass)
        densities[start:stop] = [response.solve(noise.times(row)) for row in momenta[start:stop]]
        # In parallel, dropped factorisations keep their memory and communicators until this.
        PETSc.garbage_cleanup(state.space.comm)

    norms = np.sqrt([state.assembler.dot(row, state.mass.times(row)) for row in densities])
    if state.nodes.mesh.dimension == 1:
        leftmost = np.where(state.is_pinned, np.inf, state.nodes.x[:, 0]).argmin()
        norms *= np.where(state.assembler.nodal(densities)[:, leftmost] < 0, -1, 1)
    norms = norms[:, None]
    return Spectrum(state, tuple(clusters), eigenvalues, densities / norms, momenta / norms)


def slow_patterns(state: SteadyState, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` slow rates and [mode, unknown] shapes of plain diffusion. Collective."""
    count = min(count, int(np.count_nonzero(~state.is_pinned)) - 3)
    if count < 1:
        return np.array([]), np.array([])
    with _eigensolver(state, state.stiffness, state.mass) as eps:
        pairs = _eigenpairs(state, eps, count, [])
    return np.array([value for value, _ in pairs]), np.array([v.array for _, v in pairs])


def _lowest(state: SteadyState, eps: SLEPc.EPS, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` eigenpairs, ascending, with no copy of a multiple eigenvalue left out."""
    unknowns = int(np.count_nonzero(~state.is_pinned))
    pairs: list[tuple[float, PETSc.Vec]] = []
    while True:
        if unknowns < max(count, len(pairs)) + 3:
            raise InputError(f"{count} modes need more than {unknowns} unknowns: refine the mesh")
        # A Krylov space holds one vector of each eigenspace, so search again beside those found.
        known = [vector for _, vector in pairs]
        found = _eigenpairs(state, eps, 1 if pairs else count, known)
        if pairs and found[0][0] > pairs[-1][0] * (1 + DEGENERATE):
            return np.array([value for value, _ in pairs]), np.array([v.array for _, v in pairs])
        pairs = sorted(pairs + found, key=lambda pair: pair[0])


@contextmanager
def _eigensolver(state: SteadyState, operator: Operator, weight: Operator) -> Iterator[SLEPc.EPS]:
    """SLEPc, set up for the lowest eigenvalues; all its searches share one factorisation."""
    eps = SLEPc.EPS().create(state.space.comm)
    eps.setOptionsPrefix(OPTIONS_PREFIX)
    # In units of the slowest rate and of the matrices' size, for SLEPc's absolute thresholds.
    stiffness, mass = operator.matrix.copy(), weight.matrix.copy()
    size = mass.norm()
    stiffness.scale(1 / (size * state.slowest_rate))
    mass.scale(1 / size)
    eps.setOperators(stiffness, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setTolerances(1e-11)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    eps.getST().getKSP().setOptionsPrefix(OPTIONS_PREFIX)
    configure(eps.getST().getKSP(), state.assembler.method, symmetric=True)
    yield eps
    eps.destroy()


def _eigenpairs(
    state: SteadyState, eps: SLEPc.EPS, count: int, known: list[PETSc.Vec]
) -> list[tuple[float, PETSc.Vec]]:
    mass = state.mass.matrix
    eps.setDimensions(count)
    if known:
        eps.setDeflationSpace(known)
        start = mass.createVecRight()
        random = np.random.default_rng(len(known)).standard_normal(state.nodes.count)
        start.array[:] = state.assembler.restrict(random)
        eps.setInitialSpace(start)
    eps.setFromOptions()
    # Options may choose the method, but not other modes or sloppier ones.
    eps.setTarget(0.0)
    if eps.getST().getType() == SLEPc.ST.Type.SINVERT:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    else:
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setTolerances(min(eps.getTolerances()[0], 1e-11))
    eps.solve()
    if eps.getConverged() < count:
        reason = reason_name(SLEPc.EPS, eps.getConvergedReason())
        raise SolverError(f"SLEPc found {eps.getConverged()} of {count} modes: {reason}")
    vectors = [mass.createVecRight() for _ in range(count)]
    return [(eps.getEigenpair(i, v).real * state.slowest_rate, v) for i, v in enumerate(vectors)]


def _clusters(eigenvalues: np.ndarray) -> tuple[int, ...]:
    gaps = np.flatnonzero(np.diff(eigenvalues) > DEGENERATE * eigenvalues[:-1]) + 1
    return tuple(map(int, np.diff([0, *gaps, len(eigenvalues)])))


def _canonical(state: SteadyState, weight: Operator, cluster: np.ndarray) -> np.ndarray:
    """The basis that Gram–Schmidt makes from the cluster's parts of 1, x, y, x², xy, y², …"""
    dot = state.assembler.dot
    loads = np.array([weight.times(row) for row in cluster])
    orthonormal = np.linalg.inv(np.linalg.cholesky(dot(loads, cluster.T)))
    cluster, loads = orthonormal @ cluster, orthonormal @ loads

    # Moments need the monomials at the reservoirs too, which the unknowns' matrices leave out.
    rule = state.nodes.gauss_points
    values = state.assembler.nodal(cluster) @ rule.sampler.T
    weights = rule.weights / state.model.diffusivity(rule.sampler @ state.nodal)
    offsets = rule.x - rule.weights @ rule.x / rule.weights.sum()
    chosen = np.empty((0, len(cluster)))
    for monomial in _monomials(offsets / np.abs(offsets).max()):
        moments = values @ (weights * monomial) / np.sqrt(weights @ monomial**2)
        moments -= chosen.T @ (chosen @ moments)
        if (size := np.linalg.norm(moments)) > _SIGNIFICANT:
            chosen = np.vstack([chosen, moments / size])
        if len(chosen) == len(cluster):
            return chosen @ cluster
    raise SolverError("no polynomial tells these modes apart")


def _monomials(x: np.ndarray) -> Iterator[np.ndarray]:
    for degree in range(200):
        for axes in itertools.combinations_with_replacement(range(x.shape[1]), degree):
            yield np.prod(x ** np.bincount(axes, minlength=x.shape[1]).astype(int), axis=1)


def _mode_forms(symbols: Symbols, rho_bar: ufl.Coefficient) -> dict[str, ufl.Form]:
    u, v = ufl.TrialFunction(symbols.V), ufl.TestFunction(symbols.V)
    return {"weight": u * v / symbols.D(rho_bar) * symbols.dx}
