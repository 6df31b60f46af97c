"""The one minimiser: TAO's trust-region Newton–Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ldf_fem.algebra.linear import OPTIONS_PREFIX, Shell, calling_back, petsc_settings, reason_name
from ldf_fem.minimise.unknowns import Unknowns

type Watcher = Callable[[np.ndarray], bool]

UNRESOLVED = "the history outran its grid"
# The roughness, as a part of the action, that can be trusted; and at which a descent stops.
_SMOOTH, _ROUGH = 0.02, 0.25
_GROWTH = 1.6  # a rough start may exceed its least roughness by this; no step goes as far again
_MOST_STEPS = 60
_MOST_KRYLOV_STEPS = 300

# Measured in the preconditioner's norm, with the action scaled to 1, a radius has no units.
_TRUST_REGION = {
    "tao_ntr_init_type": "constant",
    "tao_ntr_ksp_cg_dtype": "preconditioned",
    "tao_ntr_max_radius": 8.0,
}


@dataclass(frozen=True)
class Descent:
    """Where a minimisation ended; the unknowns are left evaluated there.

    Attributes:
        decrement: ½ g·P⁻¹g, which is about how much lower the minimum is.
        failure: Why it stopped short, if it did.
        trusted: If it outran its grid, the last vector before that, with its ψ.
    """

    x: np.ndarray
    value: float
    decrement: float
    failure: str | None
    newton_iterations: int
    krylov_iterations: int
    trusted: tuple[np.ndarray, np.ndarray] | None = None


def minimise(
    unknowns: Unknowns,
    start: np.ndarray,
    accuracy: float,
    least_steps: int,
    watch: Watcher | None,
    is_guarded: bool,
) -> Descent:
    """Descend from `start` until the relative decrement is below `accuracy`. Collective.

    Args:
        watch: Called with each iterate; it ends the descent by returning True.
        is_guarded: Keep to histories that the grid resolves. Their action is near the true one,
            which is positive, so the descent can't run away; at the edge it stops as `UNRESOLVED`.
    """
    noise, comm = unknowns.rounding, unknowns.comm
    enough = unknowns.scale * max(accuracy, noise)
    run = _Run(unknowns, enough, least_steps, watch, is_guarded)
    x = PETSc.Vec().createWithArray(start.copy(), comm=comm)
    tao = PETSc.TAO().create(comm)
    tao.setOptionsPrefix(OPTIONS_PREFIX)
    tao.setType("ntr")
    tao.setObjective(run.value)
    tao.setGradient(run.gradient)
    hessian = Shell(run.hessian_times).matrix(len(start), comm)
    tao.setHessian(run.hessian, hessian)
    tao.setConvergenceTest(run.test)
    tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
    tao.setMaximumIterations(_MOST_STEPS)
    tao.setInitialTrustRegionRadius(4.0)
    with petsc_settings(_TRUST_REGION | {"tao_ntr_epsilon": max(1e-9, 30 * noise)}):
        tao.setFromOptions()
    if ksp := tao.getKSP():
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(run.precondition))
    with calling_back():
        tao.solve(x)

    value = run.move_to(x.array_r)
    reached = np.isfinite(value) and run.decrement <= enough
    failure = None if reached else run.failure or reason_name(PETSc.TAO, tao.getConvergedReason())
    trusted = run.trusted if failure == UNRESOLVED else None
    steps = tao.getIterationNumber(), run.products
    for petsc_object in (tao, hessian):
        petsc_object.destroy()
    return Descent(x.array.copy(), value, run.decrement, failure, *steps, trusted)


class _Run:
    """TAO's callbacks. They remember the last point, which TAO asks about more than once."""

    def __init__(
        self,
        unknowns: Unknowns,
        enough: float,
        least_steps: int,
        watch: Watcher | None,
        is_guarded: bool,
    ) -> None:
        self._unknowns, self._scale, self._enough = unknowns, unknowns.scale, enough
        self._least_steps, self._watch, self._is_guarded = least_steps, watch, is_guarded
        self._x: np.ndarray | None = None
        self._accepted: np.ndarray | None = None
        self.products, self._roughness, self._least = 0, 0.0, np.inf
        self.trusted: tuple[np.ndarray, np.ndarray] | None = None
        self.failure: str | None = None
        self._value = self.decrement = np.inf
        self._preconditioned: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def _allowed(self) -> float:
        return max(_GROWTH * self._least, _ROUGH)

    def move_to(self, x: np.ndarray) -> float:
        if self._x is None or not self._same(x, self._x):
            self._x, self._preconditioned = x.copy(), None
            self._value = self._unknowns.value(self._x)
            if self._is_guarded and np.isfinite(self._value):
                size = max(self._value, 1e-3 * self._scale)
                self._roughness = self._unknowns.action.unresolved() / size
        return self._value

    def value(self, _: PETSc.TAO, x: PETSc.Vec) -> float:
        # TAO raises on NaN, but backs away from a huge value.
        value = self.move_to(x.array_r)
        is_trusted = self._x is self._accepted or self._roughness < _GROWTH * self._allowed
        return value / self._scale if np.isfinite(value) and is_trusted else 1e100

    def gradient(self, _: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        is_finite = np.isfinite(self.move_to(x.array_r))
        self._accepted = self._x
        out.array[:] = self._unknowns.gradient() / self._scale if is_finite else 0.0

    def hessian(self, _: PETSc.TAO, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        self.move_to(x.array_r)
        self._unknowns.action.linearise(cautiously=True)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        self.products += 1
        self._return_from_trial()
        return self._unknowns.hessian_times(direction) / self._scale

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        self._return_from_trial()
        if self._preconditioned and self._same(gradient, self._preconditioned[0]):
            return self._preconditioned[1]
        return self._unknowns.precondition(self._scale * gradient)

    def test(self, tao: PETSc.TAO) -> None:
        x = tao.getSolution().array_r
        if not self._same(x, self._x):
            return  # a rejected step
        self._least = min(self._least, self._roughness)
        if self._roughness <= max(_GROWTH * self._least, _SMOOTH):
            self.trusted = x.copy(), self._unknowns.action.psi
        if self._roughness > self._allowed or not -0.02 * self._scale < self._value < np.inf:
            self.failure, self.decrement = UNRESOLVED, np.inf
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
            return
        gradient = tao.getGradient()[0].array_r.copy()
        self._preconditioned = gradient, self.precondition(gradient)
        relative = abs(self._unknowns.comm.allreduce(gradient @ self._preconditioned[1])) / 2
        self.decrement = self._scale * relative
        may_stop = tao.getIterationNumber() >= self._least_steps or relative < 1e-26
        if self.decrement <= self._enough and may_stop:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        elif ksp := tao.getKSP():
            # Solve no further than Newton's own error, or than the aim, makes useful.
            useful = max(np.sqrt(relative), 0.5 * np.sqrt(self._enough / self.decrement))
            ksp.setTolerances(rtol=min(useful, 0.2), atol=0.0, max_it=_MOST_KRYLOV_STEPS)
        if self._watch and self._watch(x):
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def _return_from_trial(self) -> None:
        """After a rejected step TAO keeps its Hessian, part of which the trial has overwritten."""
        if self._accepted is not None and self._x is not self._accepted:
            self.move_to(self._accepted)
            self._accepted = self._x

    def _same(self, a: np.ndarray, b: np.ndarray | None) -> bool:
        return self._unknowns.comm.allreduce(b is not None and np.array_equal(a, b), MPI.LAND)
