"""The sources of error in φ. To add one, add a class here: nothing else lists them.

Each holds its estimate, its safety factor with the reason, and its remedy if it has one.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ldf_fem.action.roughness import TOP_DEGREES
from ldf_fem.control import indicators
from ldf_fem.control.boundary_layers import gaps, least_inset
from ldf_fem.control.descent import Stage
from ldf_fem.control.hierarchy import Plan
from ldf_fem.control.indicators import Estimate
from ldf_fem.mesh.adaptivity import largest
from ldf_fem.mesh.time_grid import Cycle
from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.level import Level
from ldf_fem.minimise.newton import UNRESOLVED

SOURCES: dict[str, "Source"] = {}  # by their names in `error_sources`
_MOST_RIGOUR = 1e4
_UNSPLIT = 2.5  # a jump in ρ̂ is blurred by space and by time alike, so each hides the other's error


class Source(ABC):
    """A part of the error, named after its class. Every method is collective.

    Attributes:
        share: The part of the tolerance that it may use before it is remedied.
        suits_any_history: Whether it can be estimated where a descent has failed, too.
    """

    share = np.inf
    suits_any_history = False

    def __init_subclass__(cls) -> None:
        SOURCES[cls.__name__.lower()] = cls()

    @abstractmethod
    def estimate(self, stage: Stage, branch: Branch) -> Estimate | float:
        """The absolute error in a branch's cost."""

    def applies(self, plan: Plan) -> bool:
        """Whether such a plan has this error at all."""
        return True

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        """A better plan, given the estimate's items in units of what all together may have."""
        return plan

    def is_irreducible(self, plan: Plan) -> bool:
        """Whether it stays, however much finer the plan."""
        return False


class Optimiser(Source):
    """How much lower the minimum may be: the decrement over the Hessian's lowest eigenvalue."""

    share, suits_any_history = 0.05, True

    def estimate(self, stage: Stage, branch: Branch) -> float:
        # That of a hard descent is what its last step gained, which knows of the soft directions.
        # A lingering wall creeps on for many more such steps.
        softest = abs(branch.curvature or 0.25)
        if branch.descent.was_hard:
            softest = 0.02 if stage.level().action.state.lingers else 0.1
        error = branch.descent.decrement / np.clip(softest, 1e-5, 0.25)
        # Nothing is known of how far an unfinished descent has to go, but that φ is positive.
        return float(np.fmin(np.inf if branch.descent.failure else error, branch.magnitude))

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        is_finished = not any(branch.descent.failure for branch in stage.branches)
        return _more_rigorous(stage, plan, excess) if is_finished else plan


class Quadrature(Source):
    """Of the final profile. The adaptive rule has a safety factor of its own."""

    share = 0.1

    def estimate(self, stage: Stage, branch: Branch) -> float:
        return branch.ending.quadrature_error

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        return _more_rigorous(stage, plan, excess)


class Geometry(Source):
    """The gaps between the cells and the true boundary, each by how dense φ is there."""

    share = 0.75  # a truer boundary can be very dear
    safety = 2  # a gap acts on F, on ρ̄ and on the history, each by about its share there

    def estimate(self, stage: Stage, branch: Branch) -> float:
        mesh, level = stage.plan.mesh, stage.level()
        scale = _leverage(stage, branch)
        if mesh.gaps is None or not len(mesh.gaps):
            return 6 * mesh.geometry_error * scale
        cells = mesh.tree.query(mesh.gaps[:, :-1])[1]
        density = indicators.concentration(level, branch)[cells]
        return self.safety * scale * float(density @ mesh.gaps[:, -1])

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        if plan.is_truest:
            return plan
        error = plan.base.geometry_error
        mesh = stage.hierarchy.system.domain.mesh(None, error / (2 * float(excess.sum())))
        return (
            replace(plan, base=mesh)
            if mesh.geometry_error < error / 2
            else replace(plan, is_truest=True)
        )

    def is_irreducible(self, plan: Plan) -> bool:
        return plan.is_truest


class Rounding(Source):
    """Grows for faint targets and near a bound of the range."""

    safety = 3  # the unknowns know only its typical size

    def estimate(self, stage: Stage, branch: Branch) -> float:
        unknowns = stage.level().unknowns
        return self.safety * unknowns.rounding * unknowns.scale

    def is_irreducible(self, plan: Plan) -> bool:
        return True


class Floor(Source):
    """The floor under σ, whose price every descent drives down by anchoring it anew."""

    safety = 3  # what is left is the sum of a series of prices that may fall slowly

    def estimate(self, stage: Stage, branch: Branch) -> float:
        return self.safety * branch.price


class Horizon(Source):
    """What is lost by starting at a finite time T: by not starting from rest, and by hurrying.

    dφ/dT = −H. A history that lingers, as a domain wall does, pays c/T, which is T·H; any other
    pays less. But one that has a mode slower than the horizon may not yet have gone as far as it
    would like: with C/T the price of any journey, it could still gain 2√(H·C), and never C/T more.
    That is ruled out once a longer horizon has made T·H fall.
    """

    share = 0.15
    safety = 2  # the free energy left at the far end is only the local part of its true price

    def applies(self, plan: Plan) -> bool:
        return plan.grid.has_past

    def estimate(self, stage: Stage, branch: Branch) -> float:
        level, horizon = stage.level(), stage.plan.grid.horizon - stage.plan.grid.duration
        state, untried = level.action.state, 0.0
        if state.lingers and not branch.hurry < 0.6 * stage.plan.earlier_hurry:
            journey = 0.1 * level.action.equilibrium.scale / state.slowest_rate
            untried = min(2 * np.sqrt(journey * branch.hurry / horizon), journey / horizon)
            untried *= np.exp(-state.slowest_relaxation * horizon)
        # For a zero-range model the way to the far end costs just that free energy, which F holds.
        left = (
            0.0
            if stage.hierarchy.system.is_zero_range
            else indicators.left_at_horizon(level, branch)
        )
        return self.safety * (left + branch.hurry) + untried

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        state, grid = stage.level().action.state, plan.grid
        if not state.lingers:
            return replace(plan, grid=grid.extended(4 if excess.sum() > 4 else 2))
        # The price falls as 1/T, until the slowest mode has had its time.
        wanted = min(excess.sum(), 3 / (state.slowest_relaxation * (grid.horizon - grid.duration)))
        most = 4 if stage.branches[0].guess.is_hard else 2  # a wall finds its way best when hurried
        for _ in range(int(np.clip(np.log2(wanted), 1, most))):
            grid = grid.extended(2)
        return replace(plan, grid=grid, earlier_hurry=min(b.hurry for b in stage.branches))


class Space(Source):
    """The elements, against ones of a higher degree."""

    share, suits_any_history = 0.35, True

    def estimate(self, stage: Stage, branch: Branch) -> Estimate:
        mesh, degree = stage.plan.mesh, stage.plan.degree
        corners = stage.hierarchy.system.singular_corners(mesh)
        # At a contact's end, one more degree shows 2/degree of the error; at a jump, half.
        is_singular = corners.any(axis=1) | (mesh is not stage.plan.base or mesh.dimension != 2)
        safety = np.where(is_singular, degree + 1, min(degree + 1, 3))
        safety = safety * (_UNSPLIT if stage.plan.grid.is_unsplit else 1)
        higher = degree + TOP_DEGREES[stage.plan.mesh.dimension]
        found = _probe(stage, branch, indicators.by_cell, safety, degree=higher)
        return replace(found, phi=found.phi + of_the_medium(stage, branch))

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        if plan.base is not stage.plan.base:  # the mesh has been made anew
            return plan
        return replace(plan, base=stage.hierarchy.system.adapted(plan.base, plan.on_base(excess)))


class Time(Source):
    """The intervals, against ones of a higher degree."""

    share, suits_any_history = 0.25, True

    def applies(self, plan: Plan) -> bool:
        return not isinstance(plan.grid, Cycle)

    def estimate(self, stage: Stage, branch: Branch) -> Estimate:
        plan, grid = stage.plan, stage.plan.grid
        # The ends are singular, the more so beside a reservoir at which σ nearly vanishes.
        safety = np.where(grid.spans[:, 0], 3.0, 5 if plan.mesh is plan.base else 25)
        safety[0] *= _UNSPLIT if grid.is_unsplit else 1
        higher = replace(grid, degree=grid.degree + 1)
        return _probe(stage, branch, indicators.by_interval, safety, grid=higher)

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        # At the ends one cut gains little, and still less beside a layer.
        gain, most = (30, 1) if plan.mesh is plan.base else (8, 2)
        gain, most = (3, 4) if plan.grid.is_unsplit else (gain, most)
        more = np.minimum(np.log(np.maximum(excess, 1)) // np.log(gain), most)
        return replace(
            plan,
            grid=plan.grid.split(
                largest(excess) + more.astype(int) * (stage.plan.grid.spans[:, 0] == 0)
            ),
        )


class Inset(Source):
    """The reservoirs' distance from a bound, on which the cost depends as a power.

    Wider insets measure that power twice over. If the two agree, the cost is extrapolated.
    """

    share = 0.15
    safety = 1.5  # the power drifts, through logarithms
    ratio = 4.0

    def estimate(self, stage: Stage, branch: Branch) -> float:
        if not (inset := stage.plan.inset):
            return 0.0
        moved = [branch]
        for step in (1, 2, 3):
            wider = stage.level(inset=inset * self.ratio**step)
            moved.append(wider.settle(wider.descend(wider.start(moved[-1].guess), least_steps=1)))
            if moved[-1].descent.failure:
                return wider.unknowns.scale / 10
            steps = np.diff([its.cost for its in moved])
            growths = steps[1:] / (steps[:-1] + 1e-300)
            rest = steps[:-1] / (np.clip(abs(growths), 1.1, self.ratio) - 1)
            if (
                step == 2
                and self.safety * abs(rest[0]) < self.share * wider.tolerance * branch.size
            ):
                break
        plain = self.safety * abs(rest[0])
        if len(growths) < 2 or not np.all((growths > 1.1) & (growths < 1.1 * self.ratio)):
            return plain
        # A density that is only near a bound keeps some of the rest.
        near = gaps(stage.hierarchy.system)
        kept = (near[near < inset] / inset) ** (np.log(growths[0]) / np.log(self.ratio))
        least, most = (kept.min(), kept.max()) if len(kept) else (1.0, 1.0)
        drift = abs(rest[1] - steps[0] - rest[0]) / min(growths[0] - 1, 1)
        error = self.safety * drift + abs(rest[0]) * (0.01 + (most - least) / 2)
        branch.shift = float(-rest[0] * (1 - (least + most) / 2)) if error < plain else 0.0
        return min(error, plain)

    def remedy(self, stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
        inset = plan.inset / np.clip(2 * excess.sum(), 4, 100)
        least = least_inset(stage.hierarchy.system)
        return replace(plan, inset=max(inset, least))


def of_the_medium(stage: Stage, branch: Branch) -> np.ndarray:
    """[cell] the error from the medium's finest parts, which quadrature may miss at any degree."""
    system, mesh = stage.hierarchy.system, stage.plan.mesh
    if not system.medium.varies:
        return np.zeros(len(mesh.cells))
    density = indicators.concentration(stage.level(), branch)
    shares = np.maximum(density, density[mesh.neighbours].max(axis=1)) * mesh.volumes
    unresolved = system.texture.unresolved(mesh, stage.plan.degree)
    return _leverage(stage, branch) * shares / mesh.volumes.sum() * unresolved


def _leverage(stage: Stage, branch: Branch) -> float:
    """How much the cost changes with the domain or the medium, for each relative change."""
    level, figures = stage.level(), branch.ending.figures
    # A current's mean moves too, and so does its distance from a value.
    gain = figures["slope"] * figures["observable_value"] if level.action.lift else 0.0
    return max(level.unknowns.scale, branch.size, abs(gain))


def _more_rigorous(stage: Stage, plan: Plan, excess: np.ndarray) -> Plan:
    rigour = min(stage.plan.rigour * np.clip(3 * excess.sum(), 10, 100), _MOST_RIGOUR)
    return replace(plan, rigour=max(rigour, plan.rigour))


def _probe(
    stage: Stage,
    branch: Branch,
    localise: Callable[[Level, np.ndarray, np.ndarray, np.ndarray], Estimate],
    safety: np.ndarray | float,
    **changes: object,
) -> Estimate:
    """The error that a level with these changes reveals, shared out by the indicators."""
    if branch.descent.failure:
        return Estimate(localise(stage.level(), branch.slices, branch.ends, branch.psi).phi)
    richer = stage.level(**changes)
    start = richer.start(branch.guess)
    # Where the preconditioner has proved good, its step is as good as Newton's, and far cheaper.
    is_easy = branch.descent.was_easy and stage.plan.mesh is stage.plan.base
    # A few steps show what the richer level changes; more would only retime a lingering history.
    steps = itertools.count()

    def is_done(_: np.ndarray) -> bool:
        return next(steps) >= 4 and richer.action.preconditioner.follows_history

    if stage.plan.mesh.dimension == 1:
        descent = richer.descend(start, least_steps=1, watch=is_done)
    elif is_easy:
        descent = richer.glance(start)
    else:
        descent = richer.descend(start, accuracy=richer.tolerance / 100, watch=is_done)
    cost, decrement = descent.value + richer.price(), descent.decrement
    branch.is_steep |= descent.failure == UNRESOLVED
    if descent.failure:
        change = min(abs(cost - branch.cost) + 10 * decrement, richer.unknowns.scale / 10)
    else:
        change = abs(cost - decrement - branch.cost) + (0.3 if is_easy else 3) * decrement
    local = localise(richer, *richer.unknowns.history(descent.x - descent.step), richer.action.psi)
    # A difference of two solves can vanish by luck; the indicators can't, but they overestimate.
    # They do so a thousandfold for a wall that moves slowly, where ρ's and ψ's parts cancel.
    most = 2 * change if richer.action.state.lingers else np.inf
    most = min(most, 10 * change) if stage.plan.inset else most  # and likewise on a bound
    error = max(change, min(0.1 * local.phi.sum(), most))
    has_found_the_cause = local.phi.sum() > 1e-4 * change
    weights = local.phi if has_found_the_cause else np.ones(len(local.phi))
    return Estimate(safety * error * weights / weights.sum() + local.unseen, local.history)
