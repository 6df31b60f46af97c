"""Assembly of a form on many slices at once, from Basix's tables and the form's kernel."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ldf_fem.algebra.assembly import Assembler
from ldf_fem.algebra.kernels import Kernel
from ldf_fem.mesh.reference import basis, basis_gradients

type Fields = Mapping[str, np.ndarray]  # [dof, slice] by name, from `Assembler.spread`

_VALUES_AT_ONCE = 8000  # of one part of a field, so that all that a kernel touches stays in cache


class SliceAssembler:
    """Integrates kernels over this rank's cells. A field that is left out is zero.

    Args:
        rule: The reference points and weights.
        steady: [node] ρ̄.
        medium: [cell, point, item] for this rank's cells; there may be no items.

    Attributes:
        volumes, steady: [cell, point] the weights of the rule, and ρ̄.
    """

    def __init__(
        self,
        assembler: Assembler,
        rule: tuple[np.ndarray, np.ndarray],
        steady: np.ndarray,
        medium: np.ndarray,
    ) -> None:
        self._assembler, space, (points, weights) = assembler, assembler.space, rule
        mesh, degree = space.nodes.mesh, space.nodes.degree
        self._dofs = space.V.dofmap.list
        self._tables = np.concatenate([[basis(degree, points)], basis_gradients(degree, points)])

        corners = mesh.nodes[space.cells] - mesh.nodes[space.cells, :1]
        jacobians = np.einsum(
            "dqn,cna->cqad", basis_gradients(mesh.order, points), corners, optimize=True
        )
        volumes = weights * np.abs(np.linalg.det(jacobians))
        inverses = np.linalg.inv(jacobians).reshape(*volumes.shape, mesh.dimension**2)
        at_rest = np.einsum(
            "kqn,cn->cqk", self._tables, steady[space.nodes.of_cell[space.cells]], optimize=True
        )
        self._places = np.ascontiguousarray(np.dstack([volumes, inverses, at_rest, medium]))
        self.volumes, self.steady = volumes, at_rest[..., 0]
        self._known_products: dict[tuple[tuple[int, ...], ...], np.ndarray] = {}
        self._to_dofs = _summation(self._dofs.ravel(), len(space.node_of_dof))

    def scalars(self, kernel: Kernel, numbers: np.ndarray, fields: Fields) -> np.ndarray:
        """[cell, slice] a functional's integrals."""
        return self._by_cell(kernel, numbers, fields)[:, 0]

    def sums(self, kernel: Kernel, numbers: np.ndarray, fields: Fields) -> np.ndarray:
        """[dof, slice] this rank's part of a linear form's entries, for `Assembler.collect`."""
        return _summed(self._to_dofs, self._by_cell(kernel, numbers, fields))

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """[cell, point] a function that is given by [dof]."""
        return values[self._dofs] @ self._tables[0].T

    def moments(self, values: np.ndarray) -> np.ndarray:
        """[unknown] the integrals of [cell, point] against the basis. Collective in space."""
        by_cell = (self.volumes * values) @ self._tables[0]
        return self._assembler.collect(_summed(self._to_dofs, by_cell[..., None]))[0]

    def entries(self, kernel: Kernel, numbers: np.ndarray, fields: Fields) -> np.ndarray:
        """[slice, entry] this rank's part of a bilinear form's matrices, as in `pattern`."""
        return _summed(self._sparsity[2], self._by_cell(kernel, numbers, fields)).T

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's row and column, as global numbers of unknowns."""
        return self._sparsity[:2]

    def stack(self, slices: int) -> PETSc.Mat:
        """A block-diagonal matrix on [slice, unknown], to take `entries` by `setValuesCOO`."""
        firsts = np.cumsum([0, *self._assembler.comm.allgather(self._assembler.size)])

        def stacked(index: np.ndarray) -> np.ndarray:
            owner = np.searchsorted(firsts, index, side="right") - 1
            ahead = firsts[owner] * (slices - 1) + index
            return (ahead + np.outer(np.arange(slices), np.diff(firsts)[owner])).ravel()

        rows, columns = map(stacked, self.pattern)
        return self._assembler.allocate(rows, columns, slices)

    @functools.cached_property
    def _sparsity(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        index = self._assembler.index_of_dof[self._dofs].astype(np.int64)
        rows, columns = (a.ravel() for a in np.broadcast_arrays(index[:, :, None], index[:, None]))
        width = int(index.max(initial=0)) + 1
        is_free = (rows >= 0) & (columns >= 0)
        keys, entries = np.unique((rows * width + columns)[is_free], return_inverse=True)
        terms = (np.ones(len(entries)), (entries, np.flatnonzero(is_free)))
        return *np.divmod(keys, width), sparse.csr_array(terms, shape=(len(keys), len(rows)))

    def _by_cell(self, kernel: Kernel, numbers: np.ndarray, fields: Fields) -> np.ndarray:
        """[cell, entry, slice] the cells' scalars, vectors or matrices."""
        slices = next(iter(fields.values())).shape[1]
        test = self._products(tuple(map(tuple, kernel.arguments)))
        result = np.empty((len(self._dofs), len(test), slices))
        for cells, factors in self._factors(kernel, numbers, fields, test.shape[1], slices):
            np.matmul(test, factors, out=result[cells])
        return result

    def _factors(
        self, kernel: Kernel, numbers: np.ndarray, fields: Fields, outputs: int, slices: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """The kernel's values, for a few cells at a time."""
        total, points = self._places.shape[:2]
        step = min(_VALUES_AT_ONCE // (points * slices + 1), total) + 1
        tables = {name: self._table(parts) for name, parts in kernel.fields.items()}
        values = {
            name: (np.empty if name in fields else np.zeros)((step, len(table), slices))
            for name, table in tables.items()
        }
        out = np.empty((step, outputs, slices))
        run = kernel.prepared(numbers, self._places, list(values.values()), out)
        for start in range(0, total, step):
            dofs = self._dofs[cells := slice(start, start + step)]
            for name in tables.keys() & fields.keys():
                np.matmul(tables[name], fields[name].take(dofs, 0), out=values[name][: len(dofs)])
            run(start, len(dofs))
            yield cells, out[: len(dofs)]

    def _table(self, parts: list[int]) -> np.ndarray:
        """[part and point, node] the basis; the parts are always neighbours."""
        return self._tables[parts[0] : parts[-1] + 1].reshape(-1, self._tables.shape[2])

    def _products(self, arguments: tuple[tuple[int, ...], ...]) -> np.ndarray:
        """[entry, part and point] the products of the test and trial functions' parts."""
        if arguments not in self._known_products:
            table = np.ones((1, 1, self._places.shape[1]))
            for parts in arguments:
                table = np.einsum("eaq,bqn->enabq", table, self._tables[list(parts)])
                table = table.reshape(table.shape[0] * table.shape[1], -1, table.shape[-1])
            self._known_products[arguments] = table.reshape(len(table), -1)
        return self._known_products[arguments]


def _summation(targets: np.ndarray, count: int) -> sparse.csr_array:
    terms = (np.ones(len(targets)), (targets, np.arange(len(targets))))
    return sparse.csr_array(terms, shape=(count, len(targets)))


def _summed(summation: sparse.csr_array, by_cell: np.ndarray) -> np.ndarray:
    return summation @ by_cell.reshape(summation.shape[1], by_cell.shape[2])
