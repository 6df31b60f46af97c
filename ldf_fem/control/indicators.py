"""Each cell's and each interval's part in the errors of φ and of the density. All is collective."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.minimise.branch import Branch
from ldf_fem.minimise.level import Level
from ldf_fem.parallel import total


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


def by_cell(level: Level, slices: np.ndarray, ends: np.ndarray, psi: np.ndarray) -> Estimate:
    action, rough = level.action, level.action.roughness
    state, cells = action.state, rough.cells
    phi = rough.in_cells(slices, action.rates(slices, ends), psi, action.bias)
    visible = action.weights * _visibility(level, action.grid.distances[action.mine])
    top = cells.top(rho := state.assembler.by_cell(slices))
    history = visible @ cells.product(top, top)
    size = visible @ cells.product(rho, rho) + visible.sum() * _least_size(level)

    # ρ̄'s error enters F, through a dual solution that is about f″ times the history's integral.
    steady = cells.top(rough.steady)
    dual = cells.top(state.assembler.by_cell(action.weights @ slices))
    D = state.model.diffusivity(rough.mean())
    curvature = action.equilibrium.free_energy.curvature(rough.mean())
    energies = cells.gradient_product(steady, steady) * cells.gradient_product(dual, dual)
    phi += D * curvature * np.sqrt(np.abs(energies)) * action.grid.has_past

    errors = np.zeros((2, len(state.nodes.mesh.cells)))
    errors[:, state.space.cells] = phi, history / (level.comm.allreduce(size.sum()) or 1.0)
    phi, history = total(level.comm, errors)

    unseen = of_the_reservoirs(level)
    if action.grid.start:
        unseen = unseen + _outlasting(level)
    elif state.nodes.mesh.dimension > 1 and action.grid.has_past:
        # In 1d such features act mostly through long waves.
        unseen = unseen + _below_the_cells(level, ends[0])
    return Estimate(phi, history, unseen)


def of_the_reservoirs(level: Level) -> np.ndarray:
    """[cell] the effect of what the nodes miss of their densities."""
    action, grid = level.action, level.action.grid
    # A current pays for a shift of ρ̄ anew in every relaxation time.
    lives = bool(action.lift) * action.state.slowest_rate * (grid.duration or 1.0)
    return action.equilibrium.misfit_price(
        level.unknowns.scale, lives + bool(grid.start or grid.has_past)
    )


def _outlasting(level: Level) -> np.ndarray:
    """[cell] the free energy of what the elements miss in the ends, and yet lasts the duration."""
    action, rough = level.action, level.action.roughness
    nodes, mine, rho = action.state.nodes, action.state.space.cells, rough.mean()
    fading = (
        action.state.model.diffusivity(rho) * (2 * nodes.degree / nodes.mesh.diameters[mine]) ** 2
    )
    errors = np.zeros(len(nodes.mesh.cells))
    errors[mine] = np.exp(
        -fading * action.grid.duration * np.linalg.eigvalsh(action.state.conductivity)[..., 0]
    )
    errors *= action.equilibrium.curvature * level.unknowns.missed()
    return total(action.state.space.comm, errors)


def _below_the_cells(level: Level, final: np.ndarray) -> np.ndarray:
    """[cell] G's part from features far smaller than a cell, which no next degree would feel.

    At wavenumber k the long-range correlation is q/2Dk², with q = |J̄·∇(σ′/2D)|, which changes φ
    by q f″²/4Dk² times the feature's square.
    """
    state, rough, equilibrium = level.action.state, level.action.roughness, level.action.equilibrium
    cells = rough.cells
    mesh, mine, model = state.nodes.mesh, state.space.cells, state.model
    top = cells.top(state.assembler.by_cell(final))
    # A mere jump misses about twice its top part, and the comparison does see that.
    hidden = level.unknowns.missed()[mine] - 2 * cells.product(top, top)

    rho = rough.mean()
    room = np.minimum(rho - model.range[0], model.range[1] - rho)
    step = 0.1 * np.minimum(room, equilibrium.density_scale or 1.0)
    sigmas = model.mobility(rho + np.outer([-1, 0, 1], step))
    slopes = np.diff(sigmas, axis=0) / (2 * model.diffusivity(rho + np.outer([-0.5, 0.5], step)))
    D, sigma = model.diffusivity(rho), model.mobility(rho)
    gradient = np.sqrt(
        np.abs(cells.gradient_product(rough.steady, rough.steady)) / mesh.volumes[mine]
    )
    current = D * gradient + sigma * state.field_strength / 2
    q = np.nan_to_num(np.abs(slopes[1] - slopes[0]) / step**2) * gradient * current
    k = 4 * state.nodes.degree / mesh.diameters[mine]

    errors = np.zeros(len(mesh.cells))
    errors[mine] = np.nan_to_num(np.maximum(hidden, 0) * q * D / (sigma * k) ** 2)
    return total(state.space.comm, errors)


def by_interval(level: Level, slices: np.ndarray, ends: np.ndarray, psi: np.ndarray) -> Estimate:
    action, rough, grid = level.action, level.action.roughness, level.action.grid
    rates, lengths = action.rates(slices, ends), np.diff(grid.edges)
    parts, mine = np.zeros((3, grid.intervals)), rough.intervals
    parts[0, mine] = rough.in_intervals(slices, rates, psi)
    for part, rows in (
        (1, rough.component(grid.degree - 1, rates)),
        (2, rough.component(0, slices)),
    ):
        parts[part, mine] = rough.cells.product(rows, rows).sum(axis=1)
    phi, top_rate, size = total(level.comm, parts)
    size += total(action.layout.space, _least_size(level).sum())
    visible = lengths * _visibility(level, grid.spans[:, 1])
    return Estimate(
        phi, visible * top_rate * (lengths / (3 * grid.degree)) ** 2 / (visible @ size or 1.0)
    )


def concentration(level: Level, found: Branch) -> np.ndarray:
    """[cell] how much denser than on average F is, and each field's gradient: summed."""
    action, rough = level.action, level.action.roughness
    state, cells = action.state, rough.cells
    final, rho = state.assembler.by_cell(found.ends[0]), state.assembler.by_cell(found.slices)
    lift = action.lift.nodal[state.nodes.of_cell[state.space.cells]] if action.lift else 0 * final
    parts = np.zeros((4, len(state.nodes.mesh.cells)))
    parts[:, state.space.cells] = [
        action.equilibrium.free_energy.curvature(rough.mean()) * cells.product(final, final),
        np.abs(cells.gradient_product(rough.steady, rough.steady)) * (np.ptp(state.nodal) > 0),
        action.weights @ cells.gradient_product(rho, rho),
        cells.gradient_product(lift, lift),
    ]
    parts, volumes = total(level.comm, parts), state.nodes.mesh.volumes
    return (
        (parts / (parts.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0) * volumes.sum() / volumes
    )


def left_at_horizon(level: Level, found: Branch) -> float:
    """The free energy of the history's far end."""
    action, rough, left = level.action, level.action.roughness, 0.0
    if action.mine.stop == action.grid.slices and len(found.slices):
        rho = action.state.assembler.by_cell(found.slices[-1])
        curvature = action.equilibrium.free_energy.curvature(rough.mean())
        left = float(curvature @ rough.cells.product(rho, rho)) / 2
    return level.comm.allreduce(left)


def _visibility(level: Level, distances: np.ndarray) -> np.ndarray:
    """How much each time counts in the history's error: no mesh holds a jump's last moments."""
    grid, rate = level.action.grid, level.action.state.slowest_rate
    scaled = 10 * max(rate, 1 / (grid.duration or np.inf)) * distances
    return scaled**2 / (1 + scaled**2) if grid.start or grid.has_past else np.ones(len(distances))


def _least_size(level: Level) -> np.ndarray:
    """[cell] a squared deviation to measure errors by, where a bias may leave ρ̄ as it is."""
    state = level.action.state
    return state.nodes.mesh.volumes[state.space.cells] * (level.unknowns.room / 10) ** 2
