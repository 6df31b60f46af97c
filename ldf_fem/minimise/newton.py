"""The one minimiser: TAO's trust-region Newton–Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ldf_fem.algebra.linear import OPTIONS_PREFIX, Shell, calling_back, petsc_settings, reason_name
from ldf_fem.unknowns.base import Unknowns

type Watcher = Callable[[np.ndarray], bool]

UNRESOLVED = "the history outran its grid"
_MOST_STEPS, _MOST_KRYLOV_STEPS = 60, 300
_MANY_STEPS, _MANY_KRYLOV_STEPS = 10, 40  # after which a better preconditioner pays
_CORRECTIONS = 16
_SOFTEST = 1e-6  # the least eigenvalue of P⁻¹H to reckon with

# The roughness, as a part of the action, that can be trusted; and at which a descent stops.
_SMOOTH, _ROUGH = 0.02, 0.25
_GROWTH = 1.6  # a rough start may exceed its least roughness by this; no step goes as far again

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
        was_hard: Whether the preconditioner had to follow the history.
        step: P⁻¹g, which is about how far it is from the minimum.
        trusted: If it outran its grid, the last vector before that, with its ψ.
    """

    x: np.ndarray
    value: float
    decrement: float
    failure: str | None
    newton_iterations: int
    krylov_iterations: int
    was_hard: bool = False
    step: np.ndarray | float = 0.0
    trusted: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def was_easy(self) -> bool:
        """Whether the preconditioner proved to be nearly the Hessian's inverse."""
        return not self.was_hard and self.krylov_iterations <= 6 * self.newton_iterations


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
    enough = unknowns.scale * max(accuracy, unknowns.sharpest)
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
    with petsc_settings(
        _TRUST_REGION | {"tao_ntr_epsilon": max(1e-9, 30 * noise, 0.01 * accuracy)}
    ):
        tao.setFromOptions()
    if ksp := tao.getKSP():
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(run.precondition))
    with calling_back():
        tao.solve(x)

    end = run.go_back()
    reached = np.isfinite(end.value) and run.decrement <= enough
    reason = tao.getConvergedReason()
    ending = "cut short" if reason > 0 else reason_name(PETSc.TAO, reason)
    failure = None if reached else run.failure or ending
    trusted = run.trusted if failure == UNRESOLVED else None
    step = 0.0 if failure or not run.preconditioned else run.preconditioned[1]
    was_hard = unknowns.preconditioner.follows_history
    steps = tao.getIterationNumber(), run.products
    for petsc_object in (tao, hessian):
        petsc_object.destroy()
    return Descent(end.x, end.value, run.decrement, failure, *steps, was_hard, step, trusted)


class _Point(NamedTuple):
    """The vector that TAO `asked` about, and the one, `x`, that stands for it after corrections."""

    asked: np.ndarray
    x: np.ndarray
    value: float
    roughness: float


class _Run:
    """TAO's callbacks. It tries points from the last it accepted, and asks about some twice."""

    _accepted: _Point
    _latest: _Point | None = None  # at which the unknowns are evaluated
    _told = _shift = 0.0  # the accepted value as TAO has it, and what is added to values for TAO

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
        self.products = self._counted = 0
        self.failure: str | None = None
        self.trusted: tuple[np.ndarray, np.ndarray] | None = None
        self.decrement = self._least_roughness = np.inf
        self._tested: _Point | None = None
        self.preconditioned: tuple[np.ndarray, np.ndarray] | None = None

    def value(self, _: PETSc.TAO, x: PETSc.Vec) -> float:
        point = self._visit(x.array_r)
        # TAO raises on NaN, but backs away from a huge value.
        is_allowed = np.isfinite(point.value) and point.roughness < _GROWTH * self._most_roughness
        return (point.value + self._shift) / self._scale if is_allowed else 1e100

    def gradient(self, _: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._accepted = self._visit(x.array_r)
        self._told = self._accepted.value + self._shift
        is_finite = np.isfinite(self._accepted.value)
        out.array[:] = self._unknowns.gradient() / self._scale if is_finite else 0.0
        if not np.isfinite(out.norm()):  # on which TAO would raise
            self._accepted = self._latest = self._accepted._replace(value=np.nan)
            out.array[:] = 0.0

    def hessian(self, *_: object) -> None:
        self.go_back()
        self._unknowns.action.linearise(cautiously=True)

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        self.products += 1
        self.go_back()
        return self._unknowns.hessian_times(direction) / self._scale

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        self.go_back()
        if self.preconditioned and self._same(gradient, self.preconditioned[0]):
            return self.preconditioned[1]
        return self._unknowns.precondition(self._scale * gradient)

    def test(self, tao: PETSc.TAO) -> None:
        if (point := self._accepted) is self._tested:
            return  # after a rejected step
        gain = np.inf if self._tested is None else abs(self._tested.value - point.value)
        self._tested, self.preconditioned = point, None
        self._least_roughness = min(self._least_roughness, point.roughness)
        if point.roughness <= max(_GROWTH * self._least_roughness, _SMOOTH):
            self.trusted = point.x, self._unknowns.action.psi
        if (
            point.roughness > self._most_roughness
            or not self._unknowns.least < point.value < np.inf
        ):
            self.failure, self.decrement = UNRESOLVED, np.inf
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
            return
        self._choose_preconditioner(tao.getIterationNumber())
        gradient = tao.getGradient()[0].array_r.copy()
        self.preconditioned = gradient, self.precondition(gradient)
        relative = abs(self._unknowns.comm.allreduce(gradient @ self.preconditioned[1])) / 2
        self.decrement = self._scale * relative
        if not np.isfinite(relative):
            self.failure, self.decrement = UNRESOLVED, np.inf
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
            return
        if self._unknowns.preconditioner.follows_history and relative > self._unknowns.rounding:
            # It is blind to soft directions, which only a step can try.
            self.decrement = max(self.decrement, min(gain, self.decrement / _SOFTEST))
        if self._unknowns.action.K.may_be_shared:
            self.decrement = max(self.decrement, self._unknowns.action.precision)
        may_stop = tao.getIterationNumber() >= self._least_steps or relative < 1e-26
        if self.decrement <= self._enough and may_stop:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        elif ksp := tao.getKSP():
            # Solve no further than Newton's own error, or than the aim, makes useful.
            useful = min(max(np.sqrt(relative), 0.5 * np.sqrt(self._enough / self.decrement)), 0.2)
            ksp.setTolerances(rtol=useful, atol=0.0, max_it=_MOST_KRYLOV_STEPS)
            # The next gradient must be exact enough for the step after this one.
            action = self._unknowns.action
            action.precision = 0.03 * max(self._enough, useful**4 * self.decrement)
            # Where the Hessian's two terms may nearly cancel, each must be the more exact.
            action.sharpness = useful / (2 if action.state.model.is_convex else 30)
        if self._watch and self._watch(point.x):
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def go_back(self) -> _Point:
        """After a rejected step TAO keeps its Hessian, part of which the trial has overwritten."""
        if self._latest is not self._accepted:
            # ψ may be more exact now. TAO keeps the old value, which nothing might ever beat.
            if np.isfinite(shift := self._told - self._unknowns.value(self._accepted.x)):
                self._shift = shift
            self._latest = self._accepted
        return self._accepted

    @property
    def _most_roughness(self) -> float:
        return max(_GROWTH * self._least_roughness, _ROUGH)

    def _visit(self, asked: np.ndarray) -> _Point:
        if self._latest is not None and self._same(asked, self._latest.asked):
            return self._latest
        x = asked.copy()
        if self._tested is not None:
            x += self._accepted.x - self._accepted.asked
        point = self._evaluated(asked.copy(), x)
        if self._tested is not None and self._unknowns.preconditioner.follows_history:
            point = self._corrected(point)
        self._latest = point
        return point

    def _evaluated(self, asked: np.ndarray, x: np.ndarray) -> _Point:
        value, roughness = self._unknowns.value(x), 0.0
        if self._is_guarded and np.isfinite(value):
            size = self._scale if self._unknowns.room or self._unknowns.is_biased else value
            roughness = self._unknowns.action.unresolved() / max(size, 1e-3 * self._scale)
        return _Point(asked, x, value, roughness)

    def _corrected(self, point: _Point) -> _Point:
        """A step's end, moved back to the floor of the valley.

        Shifting a wall or a front is cheap but curved: straight steps would have to be tiny.
        """
        unknowns, before = self._unknowns, self._accepted.value
        for _ in range(_CORRECTIONS if np.isfinite(point.value) else 0):
            step = unknowns.precondition(gradient := unknowns.gradient())
            gain = unknowns.comm.allreduce(gradient @ step)
            if gain < max(0.3 * (before - point.value), self._enough):
                break
            moved = self._evaluated(point.asked, point.x - step)
            if not (moved.value < point.value and moved.roughness <= max(point.roughness, _SMOOTH)):
                return self._evaluated(point.asked, point.x)
            point = moved
        return point

    def _choose_preconditioner(self, steps: int) -> None:
        """One that follows the history, once the descent is slow; renewed while that moves much."""
        preconditioner = self._unknowns.preconditioner
        products, self._counted = self.products - self._counted, self.products
        is_moving = self.decrement > 1e-4 * self._scale
        is_slow = products > _MANY_KRYLOV_STEPS or steps >= _MANY_STEPS
        if is_slow or (is_moving and preconditioner.follows_history):
            preconditioner.follow_history()

    def _same(self, a: np.ndarray, b: np.ndarray) -> bool:
        return self._unknowns.comm.allreduce(np.array_equal(a, b), MPI.LAND)
