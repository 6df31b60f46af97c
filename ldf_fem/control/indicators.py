"""Each cell's and each interval's part in the errors of φ and of the density. All is collective."""

from dataclasses import dataclass

import numpy as np

from ldf_fem.minimise.level import Branch, Level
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


def by_cell(level: Level, slices: np.ndarray, final: np.ndarray, psi: np.ndarray) -> Estimate:
    action, rough = level.action, level.action.roughness
    state, cells = action.state, rough.cells
    phi = rough.in_cells(slices, action.rates(slices, final), psi)
    visible = action.weights * _visibility(level, action.grid.ages[action.mine])
    top = cells.top(rho := state.assembler.by_cell(slices))
    history, size = visible @ cells.product(top, top), visible @ cells.product(rho, rho)

    # ρ̄'s error enters F, through a dual solution that is about f″ times the history's integral.
    steady = cells.top(rough.steady)
    dual = cells.top(state.assembler.by_cell(action.weights @ slices))
    D = state.model.diffusivity(rough.mean())
    curvature = action.equilibrium.free_energy.curvature(rough.mean())
    energies = cells.gradient_product(steady, steady) * cells.gradient_product(dual, dual)
    phi += D * curvature * np.sqrt(np.abs(energies))

    errors = np.zeros((2, len(state.nodes.mesh.cells)))
    errors[:, state.space.cells] = phi, history / (level.comm.allreduce(size.sum()) or 1.0)
    phi, history = total(level.comm, errors)

    volume, unknowns = state.nodes.mesh.volumes.sum(), level.unknowns
    sensitivity = np.sqrt(2 * unknowns.scale * unknowns.equilibrium.curvature * volume)
    unseen = 3 * sensitivity * state.reservoir_misfit
    if state.nodes.mesh.dimension > 1:  # in 1d such features act mostly through long waves
        unseen = unseen + _below_the_cells(level, final)
    return Estimate(phi, history, unseen)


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
    current = D * gradient + sigma * np.linalg.norm(model.field or 0) / 2
    q = np.nan_to_num(np.abs(slopes[1] - slopes[0]) / step**2) * gradient * current
    k = 4 * state.nodes.degree / mesh.diameters[mine]

    errors = np.zeros(len(mesh.cells))
    errors[mine] = np.nan_to_num(np.maximum(hidden, 0) * q * D / (sigma * k) ** 2)
    return total(state.space.comm, errors)


def by_interval(level: Level, slices: np.ndarray, final: np.ndarray, psi: np.ndarray) -> Estimate:
    action, rough, grid = level.action, level.action.roughness, level.action.grid
    rates, lengths = action.rates(slices, final), np.diff(grid.edges)
    parts, mine = np.zeros((3, grid.intervals)), rough.intervals
    parts[0, mine] = rough.in_intervals(slices, rates, psi)
    for part, rows in (
        (1, rough.component(grid.degree - 1, rates)),
        (2, rough.component(0, slices)),
    ):
        parts[part, mine] = rough.cells.product(rows, rows).sum(axis=1)
    phi, top_rate, size = total(level.comm, parts)
    visible = lengths * _visibility(level, np.array(grid.edges[1:]))
    return Estimate(
        phi, visible * top_rate * (lengths / (3 * grid.degree)) ** 2 / (visible @ size or 1.0)
    )


def concentration(level: Level, found: Branch) -> np.ndarray:
    """[cell] how much denser than on average F is, and ρ̄'s gradient, and the history's: summed."""
    action, rough = level.action, level.action.roughness
    state, cells = action.state, rough.cells
    final, rho = state.assembler.by_cell(found.final), state.assembler.by_cell(found.slices)
    parts = np.zeros((3, len(state.nodes.mesh.cells)))
    parts[:, state.space.cells] = [
        action.equilibrium.free_energy.curvature(rough.mean()) * cells.product(final, final),
        np.abs(cells.gradient_product(rough.steady, rough.steady)) * (np.ptp(state.nodal) > 0),
        action.weights @ cells.gradient_product(rho, rho),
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


def _visibility(level: Level, ages: np.ndarray) -> np.ndarray:
    """How much each time counts in the history's error: no mesh holds a jump's last moments."""
    scaled = 10 * level.action.state.slowest_rate * ages
    return scaled**2 / (1 + scaled**2)
