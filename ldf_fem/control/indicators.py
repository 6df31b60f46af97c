"""Where a history is unresolved: by cell and by interval, from its highest-degree parts.

At a saddle point of L, the error in φ is L's second variation on the errors in ρ and ψ:

    ∫∫ e_ψ ė_ρ + D ∇e_ρ·∇e_ψ + ½ σ |∇e_ψ|²,   up to signs.

Every term has a factor e_ψ, which is why a rough target, whose ψ is smooth, converges quickly.
"""

from dataclasses import dataclass

import numpy as np

from ldf_fem.mesh.adaptivity import CellIntegrals
from ldf_fem.minimise.level import Branch, Level
from ldf_fem.parallel import share, total

# By how much the comparison in space raises the degree. In 1d one degree adds only even or only odd
# functions, and would be blind to a feature in the middle of a cell.
EXTRA_DEGREES = {1: 2, 2: 1, 3: 1}


@dataclass(frozen=True)
class Estimate:
    """An error, item by item: for each cell, for each interval, or as one.

    Attributes:
        phi: The size of each item's part in φ's error.
        history: Its part in the density's squared relative error.
        unseen: A further error in φ, which comparing two degrees may not reveal.
    """

    phi: np.ndarray
    history: np.ndarray | float = 0.0
    unseen: np.ndarray | float = 0.0


def by_cell(level: Level, found: Branch) -> Estimate:
    """Collective."""
    action, measure = level.action, _Measure(level)
    state, cells = action.state, measure.cells
    rates = action.rates(found.slices, found.final)
    visible = action.weights * _visibility(level, action.grid.ages[action.mine])
    rho, rate, psi = map(state.assembler.by_cell, (found.slices, rates, found.psi))
    top = cells.top(rho)
    phi = action.weights @ measure.variation(rho, top, cells.top(rate), cells.top(psi))
    history, size = visible @ cells.product(top, top), visible @ cells.product(rho, rho)

    # ρ̄'s error enters F, through a dual solution that is about f″ times the history's integral.
    steady = cells.top(measure.steady)
    dual = cells.top(state.assembler.by_cell(action.weights @ found.slices))
    D, _ = measure.coefficients(0 * steady)
    curvature = level.unknowns.equilibrium.free_energy.curvature(measure.mean(0 * steady))
    energies = cells.gradient_product(steady, steady) * cells.gradient_product(dual, dual)
    phi += D * curvature * np.sqrt(np.abs(energies))

    errors = np.zeros((2, len(state.nodes.mesh.cells)))
    errors[:, state.space.cells] = phi, history / (level.comm.allreduce(size.sum()) or 1.0)
    phi, history = total(level.comm, errors)

    volume, unknowns = state.nodes.mesh.volumes.sum(), level.unknowns
    sensitivity = np.sqrt(2 * unknowns.scale * unknowns.equilibrium.curvature * volume)
    unseen = 3 * sensitivity * state.reservoir_misfit
    if state.nodes.mesh.dimension > 1:  # in 1d such features act mostly through long waves
        unseen = unseen + _below_the_cells(level, found, measure)
    return Estimate(phi, history, unseen)


def _below_the_cells(level: Level, found: Branch, measure: "_Measure") -> np.ndarray:
    """[cell] G's part from features far smaller than a cell, which no next degree would feel.

    At wavenumber k the long-range correlation is q/2Dk², with q = |J̄·∇(σ′/2D)|, which changes φ
    by q f″²/4Dk² times the feature's square.
    """
    state, cells, equilibrium = level.action.state, measure.cells, level.unknowns.equilibrium
    mesh, mine, model = state.nodes.mesh, state.space.cells, state.model
    top = cells.top(state.assembler.by_cell(found.final))
    # A mere jump misses about twice its top part, and the comparison does see that.
    hidden = level.unknowns.missed()[mine] - 2 * cells.product(top, top)

    rho = measure.mean(0 * top)
    room = np.minimum(rho - model.range[0], model.range[1] - rho)
    step = 0.1 * np.minimum(room, equilibrium.density_scale or 1.0)
    sigmas = model.mobility(rho + np.outer([-1, 0, 1], step))
    slopes = np.diff(sigmas, axis=0) / (2 * model.diffusivity(rho + np.outer([-0.5, 0.5], step)))
    D, sigma = measure.coefficients(0 * top)
    gradient = np.sqrt(
        np.abs(cells.gradient_product(measure.steady, measure.steady)) / mesh.volumes[mine]
    )
    current = D * gradient + sigma * np.linalg.norm(model.field or 0) / 2
    q = np.nan_to_num(np.abs(slopes[1] - slopes[0]) / step**2) * gradient * current
    k = 4 * state.nodes.degree / mesh.diameters[mine]

    errors = np.zeros(len(mesh.cells))
    errors[mine] = np.nan_to_num(np.maximum(hidden, 0) * q * D / (sigma * k) ** 2)
    return total(state.space.comm, errors)


def by_interval(level: Level, found: Branch) -> Estimate:
    """Collective."""
    action, measure = level.action, _Measure(level)
    grid, cells, top = action.grid, measure.cells, action.grid.degree - 1
    rates = action.rates(found.slices, found.final)
    wanted = [
        (0, found.slices),
        (top, found.slices),
        (top, rates),
        (top - 1, rates),
        (top, found.psi),
    ]
    parts = [action.layout.mix(grid.components(degree), rows) for degree, rows in wanted]

    phi, history, size = np.zeros((3, grid.intervals))
    lengths, visible = np.diff(grid.edges), _visibility(level, np.array(grid.edges[1:]))
    mine = range(grid.intervals)[share(grid.intervals, action.layout.time)]
    for n, *rows in zip(mine, *parts, strict=True):
        mean, rho, rate, lower_rate, psi = map(action.state.assembler.by_cell, rows)
        phi[n] = lengths[n] * measure.variation(mean, rho, lower_rate, psi).sum()
        error = rate * lengths[n] / (3 * grid.degree)
        history[n] = lengths[n] * visible[n] * cells.product(error, error).sum()
        size[n] = lengths[n] * visible[n] * cells.product(mean, mean).sum()
    phi, history, size = total(level.comm, np.array([phi, history, size]))
    return Estimate(phi, history / (size.sum() or 1.0))


def steepest(level: Level, found: Branch) -> tuple[np.ndarray, np.ndarray]:
    """The cells and intervals where σ is steepest, as where a history runs away. Collective."""
    action, measure = level.action, _Measure(level)
    state, grid = action.state, action.grid
    bounds = state.model.inner_range
    at_rest = state.model.mobility(np.clip(measure.steady, *bounds))

    def log_sigma(deviation: np.ndarray) -> np.ndarray:
        rho = np.clip(measure.steady + state.assembler.by_cell(deviation), *bounds)
        return np.log(np.clip(np.fmax(state.model.mobility(rho), at_rest), 1e-300, 1e300))

    later = action.layout.mix(np.eye(grid.slices, k=-1), found.slices)
    if action.mine.start == 0:
        later[:1] = found.final
    cells, slices = np.zeros(len(state.nodes.mesh.cells)), np.zeros(grid.slices)
    for k, now, after in zip(range(grid.slices)[action.mine], found.slices, later, strict=True):
        logs = log_sigma(now)
        cells[state.space.cells] += np.ptp(logs, axis=1) ** 4
        slices[k] = ((logs - log_sigma(after)) ** 4).sum()
    cells, slices = total(level.comm, cells), total(level.comm, slices)
    intervals = slices.reshape(grid.intervals, -1).sum(axis=1)
    return cells >= 0.03 * cells.max(), intervals >= 0.1 * intervals.max()


def beyond_horizon(level: Level, found: Branch) -> float:
    """The free energy left at the horizon, which measures what is lost beyond it. Collective."""
    action, measure = level.action, _Measure(level)
    left = 0.0
    if action.mine.stop == action.grid.slices and len(found.slices):
        rho = action.state.assembler.by_cell(found.slices[-1])
        curvature = level.unknowns.equilibrium.free_energy.curvature(measure.mean(0 * rho))
        left = float(curvature @ measure.cells.product(rho, rho)) / 2
    return level.comm.allreduce(left)


def _visibility(level: Level, ages: np.ndarray) -> np.ndarray:
    """How much each time counts in the history's error: no mesh holds a jump's last moments."""
    scaled = 10 * level.action.state.slowest_rate * ages
    return scaled**2 / (1 + scaled**2)


class _Measure:
    """Cell integrals, with D and σ taken at each cell's mean density."""

    def __init__(self, level: Level) -> None:
        state = level.action.state
        degrees = EXTRA_DEGREES[state.nodes.mesh.dimension]
        self._model, self.cells = state.model, CellIntegrals(state.space, degrees)
        self.steady = state.nodal[state.nodes.of_cell[state.space.cells]]

    def mean(self, deviation: np.ndarray) -> np.ndarray:
        return np.clip(self.cells.mean(self.steady + deviation), *self._model.inner_range)

    def coefficients(self, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rho = self.mean(deviation)
        return self._model.diffusivity(rho), self._model.mobility(rho)

    def variation(
        self, deviation: np.ndarray, rho: np.ndarray, rate: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        """For each cell, the size of the second variation about `deviation` on these errors."""
        D, sigma = self.coefficients(deviation)
        return (
            np.abs(self.cells.product(psi, rate))
            + D * np.abs(self.cells.gradient_product(rho, psi))
            + sigma / 2 * self.cells.gradient_product(psi, psi)
        )
