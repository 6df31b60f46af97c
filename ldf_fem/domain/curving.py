"""Smooth maps for cells on a curved boundary, and the distance between two such boundaries."""

import functools
import itertools
from dataclasses import replace

import basix
import numpy as np

from ldf_fem.mesh.reference import (
    CELL_TYPES,
    barycentric,
    basis,
    basis_gradients,
    gauss_rule,
    lagrange,
)
from ldf_fem.mesh.simplices import SimplexMesh


def blended(mesh: SimplexMesh, curved_faces: np.ndarray) -> SimplexMesh:
    """Keep the edges and the flagged [cell, corner] faces, and fill in the rest smoothly.

    Elements converge at their full rate only if a map's k-th derivatives are O(hᵏ). In the basis
    of `_hierarchy`, each edge or face passes that property on to the cells around it.
    """
    functions, entities = _hierarchy(mesh.dimension, mesh.order)
    coefficients = np.linalg.inv(functions) @ (mesh.nodes - mesh.nodes[:, :1])
    for index, entity in enumerate(entities):
        if len(entity) == mesh.dimension + 1:
            coefficients[:, index] = 0
        elif len(entity) == 3:
            (opposite,) = {0, 1, 2, 3} - set(entity)
            coefficients[~curved_faces[:, opposite], index] = 0
    nodes = mesh.nodes[:, :1] + functions @ coefficients
    nodes[:, : mesh.dimension + 1] = mesh.corners
    return replace(mesh, nodes=nodes)


@functools.cache
def _hierarchy(dimension: int, order: int) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """[node, function] a basis of bubbles times monomials, and the corners each belongs to."""
    weights = barycentric(lagrange(dimension, order).points)
    functions, entities = [], []
    for count in range(1, dimension + 2):
        for entity in itertools.combinations(range(dimension + 1), count):
            bubble = weights[:, entity].prod(axis=1)
            along = weights[:, entity[1:]] - weights[:, entity[:1]]
            for powers in itertools.product(range(order), repeat=count - 1):
                if count + sum(powers) <= order:
                    functions.append(bubble * (along**powers).prod(axis=1))
                    entities.append(entity)
    return np.column_stack(functions), entities


def boundary_gaps(mesh: SimplexMesh, other: SimplexMesh) -> np.ndarray:
    """The volume, at each cell, between the boundaries of the same cells at two orders.

    Inner features count as boundary, and gaps on opposite sides do not cancel.
    """
    dimension = mesh.dimension
    reference = basix.geometry(CELL_TYPES[dimension])
    facet_points, weights = gauss_rule(dimension - 1, 3 * other.order)
    gaps = np.zeros(len(mesh.cells))
    for opposite, cells in enumerate(mesh.features.T):
        corners = np.delete(reference, opposite, axis=0)
        points = barycentric(facet_points) @ corners
        nodes, other_nodes = (m.nodes[cells] - mesh.nodes[cells, :1] for m in (mesh, other))
        shift = basis(other.order, points) @ other_nodes - basis(mesh.order, points) @ nodes
        slopes = np.tensordot(corners[1:] - corners[0], basis_gradients(mesh.order, points), 1)
        frames = np.stack([shift, *(slope @ nodes for slope in slopes)], axis=-1)
        gaps[cells] += np.abs(np.linalg.det(frames)) @ weights
    return gaps
