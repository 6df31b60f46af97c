"""The first discretisation, the layout of the ranks, and the limits on size."""

import math

import numpy as np
from mpi4py import MPI

from ldf_fem.action.time_grid import TimeGrid
from ldf_fem.domain.refinement import refine
from ldf_fem.domain.simplices import SimplexMesh, node_estimate
from ldf_fem.errors import InputError, SolverError
from ldf_fem.parallel import Layout
from ldf_fem.solver.budget import GIB, memory_available, memory_needed
from ldf_fem.solver.level import Plan
from ldf_fem.solver.settings import Discretization, Settings
from ldf_fem.system import Workshop

_FIXED_ACCURACY = 1e-9  # what the parts of a fixed discretisation that nobody chose aim for
_START_NODES = 12_000  # a user's fine mesh gets the highest degree that stays below this


class Planner:
    """Chooses where a solve starts, and says where it must stop. Collective.

    Args:
        mesh: A mesh to start from, unless the settings give a size.
    """

    def __init__(self, workshop: Workshop, settings: Settings, mesh: SimplexMesh | None) -> None:
        self._workshop, self._settings = workshop, settings
        self._given = given = settings.discretization or Discretization()
        self._tolerance = settings.tolerance or _FIXED_ACCURACY
        self._memory = min(memory_available(workshop.comm), (settings.max_memory or np.inf) * GIB)

        dimension = workshop.domain.dimension
        if given.mesh_size is None:
            self._mesh = mesh or workshop.first_mesh(self._tolerance)
            cells = float(len(self._mesh.cells))
        else:
            cells = workshop.domain.cell_estimate(given.mesh_size)
        degree, time_degree, intervals = _defaults(dimension, settings.tolerance or 1e-6)
        while degree > 1 and node_estimate(cells, dimension, degree) > _START_NODES * 4 ** (
            degree < 3
        ):
            degree -= 1
        self._degree = given.degree or degree
        self._intervals = given.time_intervals or intervals
        self._time_degree = given.time_degree or time_degree
        slices = self._intervals * self._time_degree
        self.layout = Layout.split(
            workshop.comm, settings.time_ranks or _time_ranks(workshop.comm, slices)
        )

        if (
            needed := self._needed(cells, self._degree, self._intervals, self._time_degree)
        ) > self._memory:
            nodes = node_estimate(cells, dimension, self._degree)
            raise InputError(
                f"this discretisation, of about {nodes:.3g} unknowns on each of {slices} slices, "
                f"needs about {needed / GIB:.3g} GiB of memory, "
                f"and there are {self._memory / GIB:.3g} GiB"
            )
        if given.mesh_size is not None:
            self._mesh = workshop.domain.mesh(given.mesh_size)

    def first_plan(self) -> Plan:
        mesh, is_adaptive = self._mesh, self._settings.tolerance is not None
        for attempts_left in range(4 * is_adaptive, -1, -1):
            try:
                rate = self._workshop.steady_state(mesh, self._degree, self.layout).slowest_rate
                break
            except SolverError:  # such as a boundary layer that the mesh can't hold
                if not attempts_left:
                    raise
                mesh = refine(mesh, np.ones(len(mesh.cells), dtype=bool))
        # What is left of the history at the horizon costs about exp(−2 λ₁ T).
        horizon = (2.5 - math.log(self._tolerance) / 2 if is_adaptive else 11) / rate
        grid = TimeGrid.graded(horizon, self._intervals, self._time_degree)
        return Plan(mesh, self._degree, grid, floor=1e-2 if is_adaptive else 1e-3)

    def memory(self, plan: Plan) -> float:
        """The bytes that one solve on this plan takes."""
        size = (len(plan.mesh.cells), plan.mesh.dimension, plan.degree, plan.grid.slices)
        return memory_needed(*size, self.layout.time.size)

    def objection(self, plan: Plan, fraction: float = 1.0) -> str | None:
        """Why a plan is beyond this fraction of the budget, if it is."""
        unknowns = plan.mesh.node_estimate(plan.degree) * plan.grid.slices
        if unknowns > fraction * (most := self._settings.max_unknowns):
            return f"the next refinement needs {unknowns:.3g} unknowns; max_unknowns is {most:g}"
        grid = plan.grid
        needed = self._needed(len(plan.mesh.cells), plan.degree, grid.intervals, grid.degree)
        if needed > fraction * self._memory:
            return (
                f"the next refinement needs {needed / GIB:.3g} GiB of memory, "
                f"and there are {self._memory / GIB:.3g} GiB"
            )
        return None

    def _needed(self, cells: float, degree: int, intervals: int, time_degree: int) -> float:
        """The peak in bytes; error control goes one degree higher."""
        more = int(self._settings.tolerance is not None)
        dimension, groups = self._workshop.domain.dimension, self.layout.time.size
        return max(
            memory_needed(cells, dimension, degree + more, intervals * time_degree, groups),
            memory_needed(cells, dimension, degree, intervals * (time_degree + more), groups),
        )


def _defaults(dimension: int, tolerance: float) -> tuple[int, int, int]:
    """The degree in space, that in time, and the number of intervals, to start with."""
    digits = round(-math.log10(tolerance), 2)
    degree = {1: 6, 2: 4 if digits <= 5 else 5, 3: 2 if digits <= 3 else 3}[dimension]
    time_degree, intervals = (4, 4) if digits <= 4 else (5, 6) if digits <= 7 else (6, 6)
    return degree, time_degree, intervals


def _time_ranks(comm: MPI.Comm, slices: int) -> int:
    """As many time groups as leave each two slices: they scale better than parts of a mesh."""
    return max(n for n in range(1, max(slices // 2, 1) + 1) if comm.size % n == 0)
