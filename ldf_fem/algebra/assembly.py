"""Assembly restricted to the unknowns: the masters among the nodes that no reservoir pins."""

import dolfinx
import numpy as np
from petsc4py import PETSc

from ldf_fem.algebra.linear import DISTRIBUTED_FROM, DealtOperator, Method, Operator
from ldf_fem.algebra.transposition import Transposition, fill_reducing_order
from ldf_fem.mesh.space import Space
from ldf_fem.parallel import total


class Assembler:
    """Turns forms into PETSc matrices, and into arrays of this rank's unknowns.

    Every method but `restrict` is collective on the space's communicator.

    Attributes:
        size: The number of unknowns on this rank.
        node_of_unknown: Their node numbers.
        held: All the nodes that have their values, periodic copies too, and the unknown of each.
        index_of_dof: The global number of each dof's unknown, or −1.
        method: How matrices on all the ranks are solved.
    """

    def __init__(self, space: Space, is_pinned: np.ndarray, bilinear: dolfinx.fem.Form) -> None:
        self.space, self.comm = space, space.comm
        self._exchanges: dict[int, dolfinx.la.Vector] = {}
        self._entries = dolfinx.fem.create_matrix(bilinear)
        nodes, self._masters = space.node_of_dof, space.nodes.masters
        is_copy = self._masters != np.arange(space.nodes.count)
        self._copies = np.flatnonzero(is_copy & ~is_pinned)
        self._number(np.flatnonzero(~(is_pinned | is_copy)[nodes[: space.owned]]))
        if self.comm.size == 1 and self.size > 1:
            # One fill-reducing order, found once, then serves every factorisation.
            self._number(self._dofs[fill_reducing_order(self._pattern)])
        count, d = space.nodes.count, space.nodes.mesh.dimension
        self.method = Method.for_size(count, d, self.comm.size)
        is_dealt = self.comm.size > 1 and count < DISTRIBUTED_FROM[d]
        self._dealer = Transposition(self._pattern, self.comm) if is_dealt else None

    def _number(self, dofs: np.ndarray) -> None:
        self._dofs, self.size = dofs, len(dofs)
        self.node_of_unknown = self.space.node_of_dof[dofs]
        first = sum(self.comm.allgather(self.size)[: self.comm.rank])
        index_of_node = np.zeros(len(self._masters))
        index_of_node[self.node_of_unknown] = 1 + first + np.arange(self.size)
        index_of_node = (total(self.comm, index_of_node) - 1)[self._masters].astype(PETSc.IntType)
        self.index_of_dof = index_of_node[self.space.node_of_dof]

        # Periodic copies hear from their masters through one small array that all ranks share.
        self._shared = np.unique(index_of_node[self._copies])
        self._copy_dofs = np.flatnonzero(np.isin(self.space.node_of_dof, self._copies))
        self._copy_places = self._shared.searchsorted(self.index_of_dof[self._copy_dofs])
        self._own_places = np.flatnonzero(
            (first <= self._shared) & (self._shared < first + self.size)
        )
        self._own_unknowns = self._shared[self._own_places] - first
        mine = np.flatnonzero((first <= index_of_node) & (index_of_node < first + self.size))
        self.held = mine, index_of_node[mine] - first

        # Columns past our own dofs are filled only by other ranks, which send them to PETSc.
        index = np.append(self.index_of_dof, -1)
        rows = np.repeat(self.index_of_dof, np.diff(self._entries.indptr))
        self._pattern = self.allocate(rows, index.take(self._entries.indices, mode="clip"))

    def allocate(self, rows: np.ndarray, columns: np.ndarray, blocks: int = 1) -> PETSc.Mat:
        """A matrix for these entries; PETSc ignores those with a negative index."""
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(blocks * self.size, None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.assemble()
        return matrix

    def restrict(self, nodal: np.ndarray) -> np.ndarray:
        """This rank's unknowns, out of values [..., node] at all the nodes."""
        return nodal[..., self.node_of_unknown]

    def fold(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `nodal`, for loads [node] that every rank has whole."""
        return np.bincount(self.held[1], loads[self.held[0]], self.size)

    def nodal(self, unknowns: np.ndarray) -> np.ndarray:
        """Values [..., node] at all the nodes, on every rank; zero at the reservoirs."""
        nodal = np.zeros((*unknowns.shape[:-1], self.space.nodes.count))
        nodal[..., self.held[0]] = unknowns[..., self.held[1]]
        return total(self.comm, nodal)

    def fill(self, function: dolfinx.fem.Function, unknowns: np.ndarray | float) -> None:
        """Set a Function's unknowns, leaving its values at the reservoirs."""
        x = function.x
        x.array[self._dofs] = unknowns
        if self.comm.size > 1:
            x.scatter_forward()
        self._copy(x.array[:, None])

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """[dof, row] for [row, unknown], with the ghosts; zero at the reservoirs."""
        values = np.zeros((len(self.index_of_dof), len(rows)))
        values[self._dofs] = rows.T
        if exchange := self._exchange(values):
            exchange.scatter_forward()
            values = exchange.array.reshape(values.shape).copy()
        return self._copy(values)

    def collect(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        shared = np.zeros((len(self._shared), sums.shape[1]))
        np.add.at(shared, self._copy_places, sums[self._copy_dofs])
        if exchange := self._exchange(sums):
            exchange.scatter_reverse(dolfinx.la.InsertMode.add)
            sums = exchange.array.reshape(sums.shape)
        sums = sums[self._dofs]
        if len(shared):
            sums[self._own_unknowns] += total(self.comm, shared)[self._own_places]
        return np.ascontiguousarray(sums.T)

    def _copy(self, values: np.ndarray) -> np.ndarray:
        """Give the periodic copies in [dof, row] their masters' values."""
        if len(self._shared):
            shared = np.zeros((len(self._shared), values.shape[1]))
            shared[self._own_places] = values[self._dofs[self._own_unknowns]]
            values[self._copy_dofs] = total(self.comm, shared)[self._copy_places]
        return values

    def _exchange(self, values: np.ndarray) -> dolfinx.la.Vector | None:
        """A ghosted vector with these values [dof, row], if there is anything to exchange."""
        if self.comm.size == 1 or not (rows := values.shape[1]):
            return None
        if rows not in self._exchanges:
            self._exchanges[rows] = dolfinx.la.vector(self.space.V.dofmap.index_map, rows)
        self._exchanges[rows].array[:] = values.ravel()
        return self._exchanges[rows]

    def by_cell(self, unknowns: np.ndarray) -> np.ndarray:
        """[..., cell, node] the values in this rank's cells; zero at the reservoirs."""
        values = self.spread(np.atleast_2d(unknowns)).T[:, self.space.V.dofmap.list]
        return values if unknowns.ndim > 1 else values[0]

    def vector(self, form: dolfinx.fem.Form) -> np.ndarray:
        """A linear form's entries for this rank's unknowns."""
        sums = np.zeros(len(self.index_of_dof))
        dolfinx.fem.assemble_vector(sums, form)
        return self.collect(sums[:, None])[0]

    def blank(self) -> PETSc.Mat:
        """A matrix for `matrix` to write into."""
        return self._pattern.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)

    def matrix(self, form: dolfinx.fem.Form, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """A bilinear form's matrix, written into `reuse` if that is given."""
        matrix = reuse or self.blank()
        self._entries.data[:] = 0
        dolfinx.fem.assemble_matrix(self._entries, form)
        matrix.setValuesCOO(self._entries.data, PETSc.InsertMode.INSERT_VALUES)
        return matrix

    def operator(self, matrix: PETSc.Mat, symmetric: bool = True) -> Operator:
        """What solves with a matrix that will not change."""
        split, nodes = Operator(matrix, self.method, symmetric=symmetric), self.space.nodes
        if self._dealer is None:
            return split
        method = Method.for_size(nodes.count, nodes.mesh.dimension, 1)
        whole = Operator(self._dealer.whole(matrix), method, symmetric=symmetric)
        return DealtOperator(split, self._dealer, lambda: whole)

    def matrix_of_cells(self, blocks: np.ndarray) -> PETSc.Mat:
        """The sum of blocks [cell, node, node], given for all the mesh's cells."""
        index = self.index_of_dof[self.space.V.dofmap.list]
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        matrix = self.allocate(rows.ravel(), columns.ravel())
        matrix.setValuesCOO(blocks[self.space.cells].ravel(), PETSc.InsertMode.INSERT_VALUES)
        return matrix

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`left @ right`, summed over all the unknowns."""
        return total(self.comm, left @ right)
