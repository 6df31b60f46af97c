"""Lagrange elements on a simplex mesh, and their distribution over ranks by DOLFINx."""

import functools
from functools import cached_property
from typing import NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
from mpi4py import MPI
from scipy import sparse

from ldf_fem.mesh import periodic
from ldf_fem.mesh.field import Field, locate
from ldf_fem.mesh.reference import CELL_TYPES, basis, gauss_rule, lagrange
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import total
from ldf_fem.undocumented import fixed_partitioner


class GaussPoints(NamedTuple):
    """A quadrature rule on a whole mesh, with the matrix from nodal values to its points."""

    x: np.ndarray
    weights: np.ndarray
    sampler: sparse.csr_array


class Nodes:
    """The continuous Lagrange nodes of a mesh, numbered alike for any number of ranks."""

    def __init__(self, mesh: SimplexMesh, degree: int) -> None:
        self.mesh, self.degree = mesh, degree
        self.of_cell = mesh.numbering(degree)
        self.count = int(self.of_cell.max()) + 1

    @cached_property
    def masters(self) -> np.ndarray:
        """[node] the first of those that periodic sides make one with it."""
        return (
            periodic.masters(self.mesh, self.degree)
            if self.mesh.glued.any()
            else np.arange(self.count)
        )

    @cached_property
    def sites(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, a cell that holds it and its reference point there."""
        place = np.empty(self.count, dtype=np.int64)
        place[self.of_cell.ravel()] = np.arange(self.of_cell.size)
        cells, local = np.divmod(place, self.of_cell.shape[1])
        return cells, lagrange(self.mesh.dimension, self.degree).points[local]

    @cached_property
    def x(self) -> np.ndarray:
        """[node, axis] the positions."""
        x = np.empty((self.count, self.mesh.dimension))
        points = lagrange(self.mesh.dimension, self.degree).points
        x[self.of_cell] = basis(self.mesh.order, points) @ self.mesh.nodes
        return x

    def field(self, values: np.ndarray) -> Field:
        """The function with these nodal values."""
        return Field(self.mesh, self.degree, values[self.of_cell])

    def sampler(self, cells: np.ndarray, points: np.ndarray) -> sparse.csr_array:
        """The matrix from nodal values to values at reference points in their own cells."""
        rows = np.arange(len(cells) + 1) * self.of_cell.shape[1]
        entries = (basis(self.degree, points).ravel(), self.of_cell[cells].ravel(), rows)
        return sparse.csr_array(entries, shape=(len(cells), self.count))

    @cached_property
    def gauss_points(self) -> GaussPoints:
        """A rule that integrates the product of two functions, and a little more."""
        mesh = self.mesh
        points, weights = gauss_rule(mesh.dimension, 2 * self.degree + 2)
        cells = np.repeat(np.arange(len(mesh.cells)), len(points))
        points, weights = np.tile(points, (len(mesh.cells), 1)), np.tile(weights, len(mesh.cells))
        weights = weights * np.abs(np.linalg.det(mesh.jacobians(cells, points)))
        return GaussPoints(mesh.positions(cells, points), weights, self.sampler(cells, points))

    def interpolator(self, other: "Nodes", chosen: np.ndarray) -> sparse.csr_array:
        """The matrix from nodal values here to values at the `chosen` nodes of `other`."""
        if other.mesh is not self.mesh:
            return self.sampler(*locate(self.mesh, other.x[chosen]))
        if other.degree == self.degree:
            return sparse.eye_array(self.count, format="csr")[chosen]
        cells, points = other.sites
        return self.sampler(cells[chosen], points[chosen])


class Space:
    """A DOLFINx function space whose degrees of freedom are `nodes`. Collective."""

    def __init__(self, nodes: Nodes, comm: MPI.Comm) -> None:
        self.nodes, self.comm = nodes, comm
        self.mesh = distribute(nodes.mesh, comm)
        self.cells = self.mesh.topology.original_cell_index
        self.V = dolfinx.fem.functionspace(self.mesh, element(nodes.mesh.dimension, nodes.degree))
        dofs = self.V.dofmap.index_map
        self.owned = dofs.size_local
        self.node_of_dof = np.empty(dofs.size_local + dofs.num_ghosts, dtype=np.int64)
        self.node_of_dof[self.V.dofmap.list] = nodes.of_cell[self.cells]

    def function(self, values: np.ndarray, name: str = "f") -> dolfinx.fem.Function:
        """The Function with these values at all the nodes."""
        function = dolfinx.fem.Function(self.V, name=name)
        function.x.array[:] = values[self.node_of_dof]
        return function

    def values(self, function: dolfinx.fem.Function) -> np.ndarray:
        """A Function's values at all the nodes, on every rank. Collective."""
        values = np.zeros(self.nodes.count)
        values[self.node_of_dof[: self.owned]] = function.x.array[: self.owned]
        return total(self.comm, values)

    def sampled_function(
        self, element: basix.ufl._ElementBase, values: np.ndarray
    ) -> dolfinx.fem.Function:
        """The Function of a quadrature element, with values [cell, point, ...] on this rank."""
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element))
        by_dof = function.x.array.reshape(-1, *values.shape[2:])
        by_dof[function.function_space.dofmap.list] = values
        return function

    def broken_function(self, values: np.ndarray, name: str) -> dolfinx.fem.Function:
        """The discontinuous Function with the values [cell, node] or [cell, node, axis]."""
        broken = element(self.nodes.mesh.dimension, self.nodes.degree, values.shape[2:], True)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, broken), name=name)
        by_dof = function.x.array.reshape(-1, *values.shape[2:])
        by_dof[function.function_space.dofmap.list] = values[self.cells]
        return function


@functools.cache
def element(
    dimension: int, degree: int, shape: tuple[int, ...] = (), broken: bool = False
) -> basix.ufl._ElementBase:
    """The UFL counterpart of `reference.lagrange`."""
    return basix.ufl.element(
        "Lagrange",
        CELL_TYPES[dimension],
        degree,
        basix.LagrangeVariant.gll_warped,
        shape=shape or None,
        discontinuous=broken,
    )


def distribute(mesh: SimplexMesh, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """The mesh, which only rank 0 need have, as DOLFINx's, without ghost cells. Collective."""
    dimension, order = comm.bcast(mesh and (mesh.dimension, mesh.order))
    cells = np.empty((0, lagrange(dimension, order).dim), dtype=np.int64)
    x, owners = np.empty((0, dimension)), np.empty(0)
    if comm.rank == 0:
        geometry = Nodes(mesh, order)
        # Not a graph partitioner: every time group must arrive at the very same partition,
        # even with fewer cells than ranks.
        cells, x, owners = (
            geometry.of_cell,
            geometry.x,
            bisect(mesh.corners.mean(axis=1), comm.size),
        )
    partitioner = fixed_partitioner(owners) if comm.size > 1 else None
    return dolfinx.mesh.create_mesh(
        comm, cells, element(dimension, order, (dimension,)), x, partitioner
    )


def bisect(centres: np.ndarray, parts: int) -> np.ndarray:
    """The part of each cell, by recursive cuts across the longest direction."""
    owners = np.zeros(len(centres), dtype=np.int64)
    if parts > 1 and len(centres):
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(order) * (parts // 2) // parts])
        owners[low] = bisect(centres[low], parts // 2)
        owners[high] = parts // 2 + bisect(centres[high], parts - parts // 2)
    return owners
