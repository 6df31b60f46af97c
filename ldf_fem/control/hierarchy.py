"""The discretisations of a solve: the first, their layers, their limits, and their levels."""

import gc
import math
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ldf_fem.action.action import Action
from ldf_fem.control.boundary_layers import (
    first_inset,
    fit_for_start,
    has_lasting_void,
    may_have_layers,
    needed_layers,
)
from ldf_fem.control.budget import GIB, memory_available, memory_needed
from ldf_fem.domain.domain import AS_GIVEN
from ldf_fem.errors import InputError, SolverError
from ldf_fem.mesh.adaptivity import prepared
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import SimplexMesh, node_estimate
from ldf_fem.mesh.time_grid import Cycle, TimeGrid
from ldf_fem.minimise.level import Level
from ldf_fem.minimise.question import Question
from ldf_fem.parallel import Layout
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.system import System
from ldf_fem.statement.settings import Discretization, Settings

_FIXED_ACCURACY = 1e-8  # what a fixed discretisation aims for, in all that nobody chose
_START_NODES = {1: 12_000, 2: 50_000, 3: 12_000}  # a fine mesh gets the highest degree within these
_KEPT_BYTES = 4e8  # small levels are kept, for their factorisations
_KEPT_LEVELS = 4


@dataclass(frozen=True)
class Plan:
    """A discretisation.

    Attributes:
        base: The mesh that is refined.
        mesh: The mesh that is solved on: `base`, with any layers along the reservoirs.
        parents: For each of its cells, the cell of `base`.
        inset: How far the reservoirs are kept from the bounds of the range.
        is_steep: Whether the history has proved to need layers along all the reservoirs.
        rigour: How much more exact than usual the minimiser and the quadrature are to be.
        is_truest: Whether no mesh with a truer boundary is to be had.
        earlier_hurry: A lingering history's `hurry` before the horizon was last extended.
    """

    base: SimplexMesh
    mesh: SimplexMesh
    parents: np.ndarray = field(compare=False)
    degree: int
    grid: TimeGrid
    inset: float
    is_steep: bool = False
    rigour: float = 1.0
    is_truest: bool = False
    earlier_hurry: float = field(default=0.0, compare=False)

    def on_base(self, by_cell: np.ndarray) -> np.ndarray:
        """A quantity on the cells of `mesh`, summed for each cell of `base`."""
        return np.bincount(self.parents, by_cell, len(self.base.cells))


class Hierarchy:
    """Makes plans, says where they must stop, and poses questions on them. Collective.

    Args:
        question: It sets the frame, and the mesh to start from if the settings give no size.
        others: Further questions whose meshes count.

    Raises:
        InputError: If even the first plan is beyond the memory; nothing large is made before.
    """

    def __init__(
        self, system: System, settings: Settings, question: Question, *others: Question
    ) -> None:
        self.system, self.settings, self.frame = system, settings, question.frame
        meshes = [mesh for each in (question, *others) for mesh in each.meshes()]
        self._profiles = question.profiles()
        self._levels: dict[Plan, Level] = {}
        self._tolerance = settings.tolerance or _FIXED_ACCURACY
        self._memory = min(memory_available(system.comm), (settings.max_memory or np.inf) * GIB)
        given, domain = settings.discretization or Discretization(), system.domain

        mesh: SimplexMesh | None
        is_fixed = domain.given is not None and settings.tolerance is None
        size = given.mesh_size or (AS_GIVEN if is_fixed else None)
        if size is None:
            mesh = system.first_mesh(self._tolerance, meshes)
            cells = float(len(mesh.cells))
        else:
            mesh, cells = None, domain.cell_estimate(size)
        degree, time_degree, intervals = _defaults(domain.dimension, cells, settings.tolerance)
        self._degree = given.degree or degree
        self._time_degree = given.time_degree or time_degree
        self._intervals = given.time_intervals or intervals
        if self.frame.duration and self._time_degree == 1:
            raise InputError(
                "a history with a start needs time_degree ≥ 2", subject="discretization"
            )
        if self.frame.is_steady:
            self._intervals = self._time_degree = 1
        intervals = self._intervals * (2 * bool(self.frame.duration) + self.frame.has_past or 1)
        slices = intervals * self._time_degree
        groups = settings.time_ranks or _time_ranks(system.comm, slices)
        Layout.split(system.comm, groups)  # refuses a number that doesn't divide the ranks
        self.layout = Layout.split(system.comm, 1 if self.frame.is_steady else groups)

        if excess := self._excess(cells, self._degree, intervals, self._time_degree, 1.0):
            nodes = node_estimate(cells, domain.dimension, self._degree)
            fault = f"a discretisation of {nodes:.3g} unknowns × {slices} slices {excess}"
            raise InputError(fault, subject="discretization")
        self._first_mesh = mesh or domain.mesh(size)

    def first_plan(self) -> Plan:
        mesh, is_adaptive = self._first_mesh, self.settings.tolerance is not None
        inset = first_inset(self.system, self.frame, self._tolerance)
        for attempts_left in range(4 * is_adaptive, -1, -1):
            try:
                state = self.system.steady_state(mesh, self._degree, self.layout, inset)
                break
            except SolverError:  # such as a boundary layer that the mesh can't hold
                if not attempts_left:
                    raise
                mesh = refine(mesh, np.ones(len(mesh.cells), dtype=bool))
        # What is left of the history at the horizon costs about exp(−2 λ₁ T).
        horizon = (2 - math.log(self._tolerance) / 2) / state.slowest_rate
        steeper = (
            np.clip(self._intervals - 2.7, 1, 3) if is_adaptive else 1
        )  # the last moments are singular
        grid = TimeGrid.graded(horizon, self._intervals, self._time_degree, steeper)
        if self.frame.duration:
            grid = grid.with_start(self.frame.duration, self.frame.has_past)
        if has_lasting_void(self.system, self.frame):
            grid = replace(grid, turn=0, is_open=not self.frame.has_target)
        grid = Cycle.of() if self.frame.is_steady else grid
        plan = Plan(mesh, mesh, np.arange(len(mesh.cells)), self._degree, grid, inset)
        if is_adaptive and mesh.dimension == 2:
            mesh = self._fit_for_steady_state(plan)
        if is_adaptive and self.frame.duration:
            finer = fit_for_start(self._state(replace(plan, mesh=mesh)), self.frame, self._profiles)
            mesh = mesh if self.objection(replace(plan, mesh=finer), 0.5) else finer
        return self.with_base(plan, mesh)

    def _fit_for_steady_state(self, plan: Plan) -> SimplexMesh:
        """The mesh with what ρ̄ alone shows that φ will need, which spares whole levels."""
        system, state = self.system, self._state(plan)
        errors = (
            state.roughness(system.texture.unresolved(plan.mesh, plan.degree)) / self._tolerance
        )
        is_singular = system.singular_corners(plan.mesh)
        # At a singular point, higher degrees would miss about as much again; elsewhere far less.
        at_points, elsewhere = (
            100 * errors[:, None] * is_singular,
            0.1 * errors * ~is_singular.any(axis=1),
        )
        mesh = system.adapted(plan.mesh, np.column_stack([elsewhere, at_points]), prepared)
        return plan.mesh if self.objection(replace(plan, mesh=mesh), 0.3) else mesh

    def with_base(self, plan: Plan, base: SimplexMesh) -> Plan:
        """The plan on another mesh, with the layers that its reservoirs need there."""
        plan = replace(plan, base=base, mesh=base, parents=np.arange(len(base.cells)))
        may_need_layers = plan.inset or (
            self.settings.tolerance and may_have_layers(self.system, self.frame)
        )
        if self.objection(plan) or not (may_need_layers or plan.is_steep):
            return plan
        age = plan.grid.ages[0] if plan.is_steep else None
        facets, cuts = needed_layers(self._state(plan), self._tolerance, age)
        if not cuts:
            return plan
        mesh, parents = self.system.layered(base, facets, cuts)
        return replace(plan, mesh=mesh, parents=parents)

    def level(self, question: Question, plan: Plan) -> Level:
        """A question on a plan. Asking for another level may drop it, so don't hold on to it."""
        level = self._levels.pop(plan, None)
        while (
            len(self._levels) >= _KEPT_LEVELS or sum(map(self._bytes, self._levels)) > _KEPT_BYTES
        ):
            self._discard(next(iter(self._levels)))
        if level is None:
            # Closer shifts save Krylov steps, of which a probe takes none, and cost factorisations.
            is_probe = plan.degree > self._degree and plan.mesh.dimension > 1
            is_dear = plan.mesh.dimension == 3 or plan.mesh.node_estimate(plan.degree) > 300_000
            spacing = 4 if is_probe or is_dear else 2
            action = Action(
                self._state(plan), plan.grid, spacing, self.frame.weights, self.frame.densities
            )
            tolerance = self.settings.tolerance
            level = Level(
                action, question, tolerance and tolerance / plan.rigour, plan.mesh is not plan.base
            )
        self._levels[plan] = level if level.question is question else level.asking(question)
        return self._levels[plan]

    def _discard(self, plan: Plan) -> None:
        state = self._levels.pop(plan).action.state
        if self._bytes(plan) > _KEPT_BYTES:
            state.resolvents.clear()
            gc.collect()
        PETSc.garbage_cleanup(self.layout.space)

    def _state(self, plan: Plan) -> SteadyState:
        return self.system.steady_state(plan.mesh, plan.degree, self.layout, plan.inset)

    def _bytes(self, plan: Plan) -> float:
        size = (len(plan.mesh.cells), plan.mesh.dimension, plan.degree, plan.grid.slices)
        return memory_needed(*size, self.layout.time.size)

    def objection(self, plan: Plan, fraction: float = 1.0) -> str | None:
        """Why a plan is beyond this fraction of the budget, if it is."""
        grid, most = plan.grid, self.settings.max_unknowns
        unknowns = plan.mesh.node_estimate(plan.degree) * grid.slices
        if unknowns > fraction * most:
            return f"the next refinement needs {unknowns:.3g} unknowns; max_unknowns is {most:g}"
        size = (len(plan.mesh.cells), plan.degree, grid.intervals, grid.degree)
        excess = self._excess(*size, fraction)
        return excess and f"the next refinement {excess}"

    def _excess(
        self, cells: float, degree: int, intervals: int, time_degree: int, fraction: float
    ) -> str | None:
        more = int(self.settings.tolerance is not None)  # error control goes one degree higher
        dimension, groups = self.system.domain.dimension, self.layout.time.size
        needed = max(
            memory_needed(cells, dimension, degree + more, intervals * time_degree, groups),
            memory_needed(cells, dimension, degree, intervals * (time_degree + more), groups),
        )
        if needed <= fraction * self._memory:
            return None
        return f"needs about {needed / GIB:.3g} GiB of memory, of {self._memory / GIB:.3g} allowed"


def _defaults(dimension: int, cells: float, tolerance: float | None) -> tuple[int, int, int]:
    """The degree in space, that in time, and the number of intervals, to start with."""
    digits = round(-math.log10(tolerance or 1e-6), 2)
    degree = {
        1: 6,
        2: 4 if digits <= 4.5 else 5,
        3: 2 if digits <= 2 else 3,
    }[dimension]
    while degree > 2 and node_estimate(cells, dimension, degree) > _START_NODES[dimension]:
        degree -= 1
    if node_estimate(cells, dimension, degree) > 5 * _START_NODES[dimension]:
        degree = 1
    time_degree, intervals = (4, 4) if digits <= 4 else (5, 6) if digits <= 7 else (6, 6)
    return degree, time_degree, intervals


def _time_ranks(comm: MPI.Comm, slices: int) -> int:
    """As many time groups as leave each two slices: they scale better than parts of a mesh."""
    return max(n for n in range(1, max(slices // 2, 1) + 1) if comm.size % n == 0)
