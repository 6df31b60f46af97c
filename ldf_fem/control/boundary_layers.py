"""The thin layers that ψ can have along a reservoir, and the cells that resolve them.

Beside a reservoir at which σ nearly vanishes, the layer is as thin as the distance over which
σ(ρ̄) doubles. On the bound itself it would have no width, so the reservoir is moved inside by a
small *inset*, whose effect is counted among the errors. A target with a far larger σ than a
neighbouring reservoir's makes a layer too, which thins as √|t|.
"""

from collections.abc import Sequence

import numpy as np

from ldf_fem.mesh.jumps import Plain, cut_at_jumps, jumps_across
from ldf_fem.mesh.layers import sliced
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.minimise.question import Frame
from ldf_fem.parallel import shared_failure
from ldf_fem.physics.profiles import Profile
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.system import System

_THIN = 0.06  # a layer thinner than this fraction of its cell gets cells of its own
_THINNEST = 1e-10
_START_RATIO = 2.5
_VOID = 0.03  # of the densities' spread


def has_lasting_void(system: System, frame: Frame) -> bool:
    """Whether a history from a given start stays near a bound, where f′ and so ψ are singular."""
    densities = np.array([*system.span, *frame.densities])
    gap = np.abs(densities[:, None] - system.model.range).min()
    return bool(frame.densities) and gap <= _VOID * np.ptp(densities)


def may_have_layers(system: System, frame: Frame) -> bool:
    """ρ̂ has none, where that is the unknown; nor has ψ = 0, of a zero-range model."""
    is_unsplit = frame.is_steady or has_lasting_void(system, frame)
    return not (is_unsplit or (system.is_zero_range and frame.is_endless))


def gaps(system: System) -> np.ndarray:
    """How near the reservoirs come to each bound."""
    return np.abs(np.subtract(system.span, system.model.range))


def first_inset(system: System, frame: Frame, tolerance: float) -> float:
    """The inset to start with; 0 if the reservoirs keep further than that from the bounds."""
    inset = max(0.03 * tolerance * np.ptp(system.span), least_inset(system))
    return inset if may_have_layers(system, frame) and gaps(system).min() < inset else 0.0


def least_inset(system: System) -> float:
    """The inset that rounding allows."""
    return _THINNEST * max(map(abs, system.span))


def needed_layers(
    state: SteadyState, tolerance: float, age: float | None
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The facets beside which ψ has a thin layer, and the cuts of their cells that resolve it.

    Args:
        age: If the target makes a layer, the least age at which it must be resolved.
    """
    nodes, mesh, model = state.nodes, state.nodes.mesh, state.model
    cells, corners = np.nonzero(np.any(list(state.reservoirs.contacts(mesh).values()), axis=0))
    on_facet = mesh.nodes_on(np.eye(mesh.dimension + 1, dtype=bool)[corners], nodes.degree)
    rho = np.clip(state.nodal[nodes.of_cell[cells]], *model.inner_range)
    outer = (rho * on_facet).sum(axis=1) / on_facet.sum(axis=1)
    rise = rho[np.arange(len(cells)), corners] - outer

    # Each layer's width, as a fraction of its cell.
    growth = np.log(model.mobility(outer + 1e-3 * rise) / model.mobility(outer))
    widths = 1e-3 / np.maximum(growth, 1e-9)
    room = np.minimum(outer - model.range[0], model.range[1] - outer) / (np.abs(rise) + 1e-30)
    widths = np.where(widths < _THIN, np.minimum(widths, room), widths)
    if age is not None:
        reach = np.sqrt(age * model.diffusivity(outer)) / mesh.diameters[cells]
        widths = np.minimum(widths, 0.01 * reach)
    is_thin = widths < _THIN
    if not is_thin.any():
        return (), ()

    # On [a, r a], the error in energy falls as ((√r + 1)/(√r − 1))^(−2p).
    rate = (0.03 * tolerance) ** (-1 / (2 * nodes.degree))
    ratio = np.clip(((rate + 1) / (rate - 1)) ** 2, 1.4, 4)
    width, cuts = max(widths.min(), _THINNEST), [0.0]
    while cuts[-1] < 0.6:
        is_beyond_the_layer = age is None and cuts[-1] > 100 * width
        cuts.append((cuts[-1] + width) * ratio ** (1.5 if is_beyond_the_layer else 1) - width)
    facets = mesh.facets[cells[is_thin], corners[is_thin]]
    return tuple(map(int, facets)), tuple(float(f"{cut:.3g}") for cut in cuts[1:-1])


def fit_for_start(state: SteadyState, frame: Frame, profiles: Sequence[Profile]) -> SimplexMesh:
    """The mesh with layers along the reservoirs and the profiles' jumps, if time is short.

    The history then never gets far from those, and at the turn it must be resolved.
    """
    mesh, model, formulas = state.nodes.mesh, state.model, [p for p in profiles if p.text]
    densities = np.clip([*state.nodal[state.is_pinned], *frame.densities], *model.inner_range)
    typical = float(np.mean([densities.min(), densities.max()]))
    reach = (
        state.nodes.degree
        / 3
        * np.sqrt(float(model.diffusivity(np.array(typical))) * frame.duration)
    )
    reach *= np.sqrt(
        min(
            state.layout.world.allgather(np.linalg.eigvalsh(state.conductivity).min(initial=np.inf))
        )
    )
    if mesh.dimension > 1 and mesh.diameters.max() < 3 * reach:
        return mesh

    @Plain
    def signal(x: np.ndarray) -> np.ndarray:
        return sum(
            (np.sqrt(n) * p.values(x, typical) for n, p in enumerate(formulas, 2)), 0 * x[:, 0]
        )

    with shared_failure(state.layout.world):
        count, mesh = len(mesh.vertices), cut_at_jumps(mesh, signal)
        facets = jumps_across(mesh, signal) | (state.reservoirs.numbered(mesh) > 0)
    vertices = np.union1d(
        mesh.cells[mesh.nodes_on(facets, 1)], np.arange(count, len(mesh.vertices))
    )
    size = mesh.diameters[np.isin(mesh.cells, vertices).any(axis=1)].max()
    steps = int(np.ceil(np.log(size / reach) / np.log(_START_RATIO)))
    return (
        sliced(mesh, vertices, _START_RATIO ** -np.arange(steps, 0, -1.0))[0] if steps > 0 else mesh
    )
