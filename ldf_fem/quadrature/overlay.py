"""The simplices into which the cells of a user's data cut the cells of a mesh."""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ldf_fem.mesh.reference import barycentric, basis, determinant
from ldf_fem.mesh.simplices import SimplexMesh, number_rows
from ldf_fem.quadrature.pieces import CHILD_CORNERS

_ON = 1e-12  # a corner this near a facet, in barycentric coordinates, lies on it
_FINE_ENOUGH = 20_000  # so many data cells are nearly straight in a curved cell's coordinates


class DataCells:
    """Simplices within each of which some data are smooth.

    Attributes:
        vertices: [vertex, axis] positions.
        simplices: [simplex, corner] vertex numbers.
        degree: The data's polynomial degree there.
    """

    def __init__(self, vertices: np.ndarray, simplices: np.ndarray, degree: int) -> None:
        self.vertices, self.simplices, self.degree = vertices, simplices, degree
        self._trees = self._by_size()

    def near(self, centre: np.ndarray, radius: float) -> np.ndarray:
        """The simplices that may reach into a ball."""
        found = (
            at[tree.query_ball_point(centre, radius + reach)] for at, tree, reach in self._trees
        )
        return np.concatenate(list(found))

    @cached_property
    def is_outermost(self) -> np.ndarray:
        """[simplex] whether it has a facet on the data's boundary."""
        corners = np.sort(self.simplices, axis=1)
        facets = number_rows(
            np.stack([np.delete(corners, i, 1) for i in range(corners.shape[1])], 1)
        )
        return (np.bincount(facets.ravel())[facets] == 1).any(axis=1)

    @cached_property
    def finer(self) -> "DataCells":
        """The same data, with each edge halved until the cells are many."""
        corners = self.vertices[self.simplices]
        if len(corners) * 2 ** corners.shape[2] > _FINE_ENOUGH:
            return self
        children = (CHILD_CORNERS[corners.shape[2]] @ corners[:, None]).reshape(
            -1, *corners.shape[1:]
        )
        vertices, numbers = np.unique(
            children.reshape(-1, corners.shape[2]), axis=0, return_inverse=True
        )
        return DataCells(vertices, numbers.reshape(children.shape[:2]), self.degree).finer

    def _by_size(self) -> list[tuple[np.ndarray, KDTree, float]]:
        """The centres of the simplices of each size, with their greatest radius."""
        corners = self.vertices[self.simplices.T]
        centres = corners.mean(axis=0)
        radii = np.sqrt(np.einsum("csa,csa->cs", corners - centres, corners - centres).max(axis=0))
        sizes = np.round(np.log(radii + 1e-300))
        members = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        return [
            (at, KDTree(centres[at], 64, False, balanced_tree=False), radii[at].max())
            for at in members
        ]


class Overlay(NamedTuple):
    """Simplices that lie each in one cell of the mesh and one of the data.

    Attributes:
        cells: [piece] the mesh's, ascending.
        corners: [piece, corner, direction] in that cell's reference coordinates.
        fractions: [piece] of its reference volume. They sum to 1 in each cell that has any.
        stretched: [piece] the part of that which stands for a sliver beyond the data's boundary.
    """

    cells: np.ndarray
    corners: np.ndarray
    fractions: np.ndarray
    stretched: np.ndarray


def overlay(mesh: SimplexMesh, cells: np.ndarray, data: DataCells) -> Overlay:
    """The pieces of those of the cells that the data cover."""
    d, data = mesh.dimension, data.finer if mesh.order > 1 else data
    parts = [Overlay(cells[:0], np.empty((0, d + 1, d)), np.empty(0), np.empty(0))]
    for cell in cells:
        centre = (mesh.nodes[cell].min(axis=0) + mesh.nodes[cell].max(axis=0)) / 2
        near = data.near(centre, 1.05 * np.linalg.norm(mesh.nodes[cell] - centre, axis=1).max())
        weights, sources = _clipped(_weights(mesh, cell, data.vertices[data.simplices[near]]), near)
        corners = weights[..., 1:]
        fractions = np.abs(determinant((corners[:, 1:] - corners[:, :1]).T))
        corners, fractions, sources = (a[fractions > 1e-15] for a in (corners, fractions, sources))
        lack, stretched = 1 - fractions.sum(), 0 * fractions
        if abs(lack) > 1e-9:
            # Two meshes of one curved domain disagree along its boundary.
            outermost = fractions * data.is_outermost[sources]
            if not 0 < lack < min(0.01, outermost.sum()):
                continue
            stretched = lack * outermost / outermost.sum()
        parts.append(
            Overlay(np.full(len(corners), cell), corners, fractions + stretched, stretched)
        )
    return Overlay(*map(np.concatenate, zip(*parts, strict=True)))


def _weights(mesh: SimplexMesh, cell: int, corners: np.ndarray) -> np.ndarray:
    """[simplex, corner, weight] barycentric coordinates in a cell, of the simplices near it."""
    inverse, d = np.linalg.inv(mesh.chords[cell]).T, mesh.dimension
    straight = (corners.reshape(-1, d) - mesh.corners[cell, 0]) @ inverse
    points, nodes = straight.copy(), (mesh.nodes[cell] - mesh.corners[cell, 0]) @ inverse
    moving = np.arange(len(points) * mesh.is_curved[cell])
    for _ in range(40):
        if not len(moving):
            break
        # Far outside, where the cell's map would fold, its bulge is held constant.
        held = np.maximum(barycentric(points[moving]), -0.1)
        held = (held / held.sum(axis=1, keepdims=True))[:, 1:]
        step = straight[moving] + held - basis(mesh.order, held) @ nodes - points[moving]
        points[moving] += step
        moving = moving[np.abs(step).max(axis=1) > 1e-6]
    return barycentric(points).reshape(len(corners), d + 1, d + 1)


def _clipped(weights: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts of simplices where no weight is negative, as simplices, and where each is from."""
    by_corner = np.ascontiguousarray(weights.transpose(1, 2, 0))
    is_whole = by_corner.min(axis=(0, 1)) >= -_ON
    is_cut = ~is_whole & (by_corner.max(axis=0).min(axis=0) > _ON)
    whole, weights, sources = (
        (weights[is_whole], sources[is_whole]),
        weights[is_cut],
        sources[is_cut],
    )
    count = weights.shape[1]
    for facet in range(count):
        order = np.argsort(-weights[..., facet], axis=1)
        weights = np.take_along_axis(weights, order[..., None], axis=1)
        inside = (weights[..., facet] > 0).sum(axis=1)
        parts = [
            (part, sources[inside == kept])
            for kept in range(1, count + 1)
            for part in _inner_part(weights[inside == kept], facet, kept)
        ]
        weights, sources = map(np.concatenate, zip(*parts, strict=True))
    return np.concatenate([whole[0], weights]), np.concatenate([whole[1], sources])


def _inner_part(weights: np.ndarray, facet: int, kept: int) -> list[np.ndarray]:
    """What lies within a facet, of simplices whose first so many corners do.

    It is a product of two simplices, with a corner (i, j) at each inner corner i (for j = 0) and
    where its edge to the j-th outer one is cut. Each staircase through those is a simplex.
    """
    inner, outer = weights[:, :kept, None], weights[:, None, kept:]
    along = inner[..., [facet]] / (inner[..., [facet]] - outer[..., [facet]])
    grid, steps = np.concatenate([inner, inner + along * (outer - inner)], axis=2), weights.shape[1]
    rises = itertools.combinations(range(1, steps), kept - 1)
    stairs = [np.searchsorted(rise, np.arange(steps), side="right") for rise in rises]
    return [grid[:, i, np.arange(steps) - i] for i in stairs]
