"""What was understood of a case, in a few lines, so that a slip shows before the solve."""

import math

import numpy as np

from ldf_fem.files.case import Case
from ldf_fem.files.tables import Table
from ldf_fem.mesh import periodic
from ldf_fem.mesh.reference import barycentric, gauss_rule
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.system import System
from ldf_fem.physics.tensors import in_words

_MEASURES = ("", "length", "area", "volume")
_STEP = 1e-6


def briefing(case: Case) -> str:
    """The domain's size and pieces, each reservoir's extent and density, the wall, and any data."""
    given = {"target": case.target, "start": getattr(case.options.get("start"), "profile", None)}
    tables = (_data(name, table) for name, table in given.items() if isinstance(table, Table))
    return "\n".join([*_system(case.system), *tables])


def _data(name: str, table: Table) -> str:
    values, shape = table.values, " × ".join(map(str, table.values.shape))
    return f"{name}: {shape} values, from {values.min():.4g} to {values.max():.4g}"


def _system(system: System) -> list[str]:
    mesh = system.domain.mesh()
    d, pieces, volume = (
        mesh.dimension,
        int(periodic.pieces(mesh).max()) + 1,
        Nodes(mesh, 2).gauss_points.weights.sum(),
    )
    size = f"{_MEASURES[d]} {volume:.4g}, {pieces} piece{'s' * (pieces != 1)}"
    lines = [f"domain: {d}d, {_span(mesh.nodes, mesh.extent)}, {size}"]
    rim = mesh.boundary(WHOLE_BOUNDARY)
    wall = rim & ~mesh.glued
    if mesh.glued.any():
        joined = _measure(mesh, mesh.glued) / _measure(mesh, rim)
        lines.append(f"periodic: {100 * joined:.3g}% of the boundary")
    if system.model.conductivities:
        lines.append(f"conductivity: {in_words(system.model.conductivity)}")
    for name, facets in system.reservoirs.contacts(mesh).items():
        wall, held = wall & ~facets, "no facet, since others override it"
        if facets.any():
            cells, opposite = np.nonzero(facets)
            x = mesh.on_facets(cells, opposite, np.vstack([np.eye(d), np.full(d, 1 / d)]))
            extent = f", {_MEASURES[d - 1]} {_measure(mesh, facets):.4g}" * (d > 1)
            held = (
                _span(x, mesh.extent) + extent + ", inside the domain" * bool((facets & ~rim).any())
            )
        lines.append(f"reservoir {name}: ρ = {system.reservoirs.profiles[name].text} on {held}")
    share = f"{100 * _measure(mesh, wall) / _measure(mesh, rim):.3g}% of the boundary"
    return [*lines, f"wall: {share if wall.any() else 'none'}"]


def _span(x: np.ndarray, extent: float) -> str:
    ends = np.array([x.min(axis=(0, 1)), x.max(axis=(0, 1))]).T
    ends[np.abs(ends) < 1e-7 * extent] = 0
    texts = ([f"{end:.4g}" for end in pair] for pair in ends)
    return " × ".join(f"{{{low}}}" if low == high else f"[{low}, {high}]" for low, high in texts)


def _measure(mesh: SimplexMesh, facets: np.ndarray) -> float:
    """The length or area of the flagged [cell, corner] facets, each counted once."""
    once = np.unique(mesh.facets[facets], return_index=True)[1]
    if (d := mesh.dimension - 1) == 0:
        return len(once)
    (points, weights), (cells, opposite) = gauss_rule(d, 8), np.array(np.nonzero(facets))[:, once]
    x, *ahead = (
        mesh.on_facets(cells, opposite, barycentric(points + step))
        for step in (0, *_STEP * np.eye(d))
    )
    tangents = (np.stack(ahead, axis=2) - x[:, :, None]) / _STEP
    return math.fsum(np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3))) @ weights)
