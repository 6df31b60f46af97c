"""Triangles that follow a curved jump: near vertices move onto it, and edges bend along it."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from ldf_fem.mesh.jumps import Signal, crossings, cut_at_jumps, flat_cut, jumps_along, misplaced
from ldf_fem.mesh.reference import barycentric, basis, basis_gradients, determinant, lagrange
from ldf_fem.mesh.refinement import refine, split_edges
from ldf_fem.mesh.simplices import SimplexMesh

_ORDER = 6
_NEAR = 0.4  # of an edge: a cut nearer to its end would leave a cell too thin to bend
_REACH = 0.45  # of a cell's height: how far an edge may bend into it
_LEAST_STRETCH = 0.25  # of a cell's area, at any point
_GRAZING = 0.01  # of a cell's height
_STRAIGHT = 1e-7
_CLOSE = 3e-8  # of the whole area: what a cell may have on the wrong side and not be refined
_ATTEMPTS, _ENOUGH_CELLS = 4, 2000
# None of the places that fix a bulge is an edge's middle, where its error is measured afterwards.
_FITTED, _CHECKED = (
    np.array([-0.765, -0.285, 0.285, 0.765]),
    np.array([-0.93, -0.55, 0, 0.55, 0.93]),
)


def followed(mesh: SimplexMesh, signal: Signal) -> SimplexMesh:
    """The mesh with facets along the jumps. In 2d those are curved, where cells are fine enough."""
    if mesh.dimension != 2:
        return cut_at_jumps(mesh, signal)
    if flat := flat_cut(split_edges(mesh, *_across(mesh, signal)), signal, _across):
        return flat
    for _ in range(_ATTEMPTS):
        snapped = _snapped(mesh, signal)
        result = _bent(split_edges(snapped, *_across(snapped, signal)), signal)
        is_off = misplaced(result, signal) * result.volumes > _CLOSE * mesh.volumes.sum()
        if not is_off.any() or len(result.cells) > _ENOUGH_CELLS:
            break
        # From the uncut mesh again, whose cells are the better shaped.
        cells = mesh.tree.query(result.corners[is_off].mean(axis=1), 2)[1]
        mesh = refine(mesh, np.isin(np.arange(len(mesh.cells)), cells))
    return result


def _borders(mesh: SimplexMesh, signal: Signal) -> np.ndarray:
    """[cell, corner] whether the opposite edge runs along a jump, closely if not exactly."""
    edges = np.array([np.delete(np.eye(3), apex, axis=0) for apex in range(3)])
    on_edges = np.array([[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]]) @ edges
    cells, inward = np.arange(len(mesh.cells)).repeat(9), np.eye(3)[:, None] - on_edges
    near, further = (
        signal(mesh, cells, np.tile(weights.reshape(9, 3)[:, 1:], (len(mesh.cells), 1)))
        for weights in (on_edges + _GRAZING * inward, on_edges + 2 * _GRAZING * inward)
    )
    places = (3 * mesh.facets[..., None] + np.arange(3)).ravel()
    means = np.bincount(places, near) / np.bincount(places)
    steps, slopes = (np.bincount(places, np.abs(near - a)) for a in (means[places], further))
    return (steps > 10 * slopes + _STRAIGHT).reshape(-1, 3).all(axis=1)[mesh.facets]


def _across(mesh: SimplexMesh, signal: Signal, margin: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """The `crossings`, less those of edges that only weave about a jump."""
    (ends, fractions), key = crossings(mesh, signal, margin), [len(mesh.vertices), 1]
    weaving = mesh.facet_vertices(*np.nonzero(_borders(mesh, signal)))
    is_across = ~np.isin(ends @ key, weaving @ key)
    return ends[is_across], fractions[is_across]


def _snapped(mesh: SimplexMesh, signal: Signal) -> SimplexMesh:
    """With each vertex that is free to move at the nearest crossing on its edges."""
    ends, fractions = _across(mesh, signal, 1e-12)
    movers, others = np.concatenate([ends, ends[:, ::-1]]).T
    fractions = np.append(fractions, 1 - fractions)
    leeway = np.full(len(mesh.vertices), _NEAR)
    leeway[mesh.cells[mesh.nodes_on(_borders(mesh, signal), 1)]] = 3 * _GRAZING
    leeway[mesh.cells[mesh.nodes_on(mesh.features, 1)]] = 0
    is_near = fractions < leeway[movers]
    steps = fractions[:, None] * (mesh.vertices[others] - mesh.vertices[movers])
    farthest_first = np.argsort(-np.linalg.norm(steps, axis=1), kind="stable")
    farthest_first = farthest_first[is_near[farthest_first]]
    moves = np.zeros_like(mesh.vertices)
    moves[movers[farthest_first]] = steps[farthest_first]
    weights = barycentric(lagrange(2, mesh.order).points)
    while True:
        moved = replace(mesh, nodes=mesh.nodes + weights @ moves[mesh.cells])
        if not (is_folded := _is_folded(moved, mesh)).any():
            return moved
        moves[mesh.cells[is_folded]] = 0


def _bent(mesh: SimplexMesh, signal: Signal) -> SimplexMesh:
    is_off = misplaced(mesh, signal) > _STRAIGHT
    is_first = mesh.neighbours > np.arange(len(mesh.cells))[:, None]
    cells, apexes = np.nonzero(
        is_first & ~mesh.features & (is_off[:, None] | is_off[mesh.neighbours])
    )
    bulges = np.zeros((mesh.facets.max() + 1, len(_FITTED), 2))
    if len(cells):
        bulges[mesh.facets[cells, apexes]] = _bulges(mesh, signal, cells, apexes)

    points = lagrange(2, order := max(mesh.order, _ORDER)).points
    weights, straight = barycentric(points), basis(mesh.order, points) @ mesh.nodes
    ends = np.array([np.delete(weights, apex, axis=1).T for apex in range(3)])
    shapes = _shapes(ends[:, 0], ends[:, 1])
    while bulges.any():
        nodes = straight + np.einsum("enf,cefa->cna", shapes, bulges[mesh.facets])
        bent = replace(mesh, nodes=nodes, order=order)
        if not (is_folded := _is_folded(bent, mesh)).any():
            return bent
        bulges[mesh.facets[is_folded]] = 0
    return mesh


def _bulges(mesh: SimplexMesh, signal: Signal, cells: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """[edge, shape, axis] what takes each onto a smooth jump between its ends; else zero."""
    places = np.append(_FITTED, _CHECKED)
    corners = np.array([np.delete(np.eye(3), apex, axis=0) for apex in range(3)])[apexes]
    on_edge = np.column_stack([1 - places, 1 + places]) / 2 @ corners
    along = np.diff(corners @ mesh.corners[cells], axis=1)[:, 0]
    least = np.minimum(mesh.volumes[cells], mesh.volumes[mesh.neighbours[cells, apexes]])
    across = along[:, ::-1] * [1, -1] * (2 * _REACH * least / (along**2).sum(axis=1))[:, None]
    inward = np.linalg.solve(mesh.chords[cells], across[..., None])[..., 0]
    spans = (1 - places**2)[:, None] * (barycentric(inward) - [1, 0, 0])[:, None]

    starts, ends = ((on_edge + side * spans).reshape(-1, 3) for side in (-1, 1))
    owners = cells.repeat(len(places))
    segments, t, _ = jumps_along(mesh, signal, owners, starts, ends)
    met = np.bincount(segments, t, len(owners))[:, None]
    is_met = (np.bincount(segments, minlength=len(owners)) == 1).reshape(len(cells), -1).all(axis=1)
    there, here = (
        mesh.positions(owners, weights[:, 1:]).reshape(len(cells), -1, 2)
        for weights in (starts + met * (ends - starts), on_edge.reshape(-1, 3))
    )
    offsets, shapes = there - here, _shapes((1 - places) / 2, (1 + places) / 2)
    bulges = np.linalg.solve(shapes[: len(_FITTED)], offsets[:, : len(_FITTED)])
    misses, sizes = (np.abs(a).max(axis=(1, 2)) for a in (shapes @ bulges - offsets, offsets))
    is_smooth = (misses < 0.02 * sizes) & (sizes > _STRAIGHT * mesh.diameters[cells])
    return bulges * (is_met & is_smooth)[:, None, None]


def _shapes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[..., shape] an edge's bubbles, at these weights of its two ends."""
    return (first * second)[..., None] * legendre.legvander(second - first, len(_FITTED) - 1)


def _is_folded(mesh: SimplexMesh, before: SimplexMesh) -> np.ndarray:
    points = lagrange(2, _ORDER).points
    now, then = (
        determinant(
            np.einsum("dqn,cna->adcq", basis_gradients(m.order, points), m.nodes - m.nodes[:, :1])
        )
        for m in (mesh, before)
    )
    return (now / then).min(axis=1) < _LEAST_STRETCH
