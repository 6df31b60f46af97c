"""Reservoirs at or near a density where σ vanishes.

Beside such a reservoir ψ has a layer, as thin as the distance over which σ(ρ̄) doubles. On the
bound itself it would have no width, so the reservoir is moved inside by a small *inset*, whose
effect is counted among the errors.
"""

import numpy as np

from ldf_fem.algebra.symbols import inner_range
from ldf_fem.steady_state import SteadyState
from ldf_fem.system import Workshop

_THIN = 0.06  # a layer thinner than this fraction of its cell gets cells of its own
_LEAST_INSET = 1e-10


def first_inset(workshop: Workshop, tolerance: float) -> float:
    """The inset to start with; 0 if the reservoirs keep further than that from the bounds."""
    (lowest, highest), (low, high) = workshop.span, workshop.model.range
    inset = max(0.03 * tolerance * (highest - lowest), least_inset(workshop))
    return inset if min(lowest - low, high - highest) < inset else 0.0


def least_inset(workshop: Workshop) -> float:
    """The inset that rounding allows."""
    return _LEAST_INSET * max(map(abs, workshop.span))


def needed_layers(
    state: SteadyState, tolerance: float
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The facets beside which ψ has a thin layer, and cuts of their cells that resolve it."""
    nodes, mesh = state.nodes, state.nodes.mesh
    cells, corners = np.nonzero(np.any(list(state.reservoirs.contacts(mesh).values()), axis=0))
    on_facet = mesh.nodes_on(np.eye(mesh.dimension + 1, dtype=bool)[corners], nodes.degree)
    rho = state.nodal[nodes.of_cell[cells]]
    outer = (rho * on_facet).sum(axis=1) / on_facet.sum(axis=1)
    inner = rho[np.arange(len(cells)), corners]

    step = 1e-3
    sigma = state.model.mobility(
        np.clip([outer, outer + step * (inner - outer)], *inner_range(state.model))
    )
    # σ is about a power of the distance from a point outside; σ ∝ ρ² is the usual steepest.
    growth = np.sqrt(sigma[1] / sigma[0]) - 1
    is_thin = 2 * growth > step / _THIN
    if not is_thin.any():
        return (), ()
    low, high = state.model.range
    room = np.minimum(outer - low, high - outer) / np.abs(inner - outer + 1e-300)
    width = max(np.minimum(step / (2 * growth[is_thin]), room[is_thin]).min(), _LEAST_INSET)

    # On [a, r a], the error in energy falls as ((√r + 1)/(√r − 1))^(−2p).
    rate = (0.03 * tolerance) ** (-1 / (2 * nodes.degree))
    ratio = np.clip(((rate + 1) / (rate - 1)) ** 2, 1.4, 4)
    cuts = [width * (ratio - 1)]
    while cuts[-1] < 0.5:
        cuts.append((cuts[-1] + width) * (ratio if cuts[-1] < 100 * width else ratio**1.5) - width)
    facets = mesh.facets[cells[is_thin], corners[is_thin]]
    return tuple(map(int, facets)), tuple(float(f"{cut:.3g}") for cut in cuts if cut < 0.6)
