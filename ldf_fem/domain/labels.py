"""One label for each combination of named groups that some facet, or some cell, belongs to."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.mesh.simplices import number_rows

type Groups = Mapping[str, Sequence[np.ndarray]]  # each name's [member, corner] vertex numbers
type Named = dict[str, tuple[int, ...]]


def label_facets(
    cells: np.ndarray, groups: Groups
) -> tuple[np.ndarray, Named, dict[str, np.ndarray]]:
    """The labels [cell, corner]; those of each group; and a facet of each that the cells lack."""
    dimension = cells.shape[1] - 1
    # Whichever way a quadrilateral was split, its halves are among its triples of corners.
    candidates = [
        (name, np.sort(facets[:, list(itertools.combinations(range(facets.shape[1]), dimension))]))
        for name, arrays in groups.items()
        for facets in arrays
    ]
    own = np.stack([np.delete(cells, i, axis=1) for i in range(dimension + 1)], axis=1)
    rows = [facets.reshape(-1, dimension) for facets in (own, *(f for _, f in candidates))]
    numbers = number_rows(np.concatenate(rows))
    own_numbers, *listed = np.split(numbers, np.cumsum([len(part) for part in rows[:-1]]))

    exists = np.bincount(own_numbers, minlength=numbers.max() + 1) > 0
    members: dict[str, list[np.ndarray]] = {}
    strays = {}
    for (name, corners), facets in zip(candidates, listed, strict=True):
        if (is_off := ~exists[facets].reshape(corners.shape[:2]).any(axis=1)).any():
            strays[name] = corners[is_off][0, 0]
        if len(facets := facets[exists[facets]]):
            members.setdefault(name, []).append(facets)
    labels, boundaries = _combined(len(exists), members)
    return labels[own_numbers].reshape(cells.shape), boundaries, strays


def zoned(blocks: Sequence[Block], regions: Groups) -> tuple[np.ndarray | None, Named]:
    """The labels of the blocks' simplices, unless all have the same; and those of each region."""
    count = sum(len(block.vertices) for block in blocks)
    if all(sum(map(len, arrays)) == count for arrays in regions.values()):
        return None, dict.fromkeys(regions, (1,))
    members: dict[str, list[np.ndarray]] = {}
    parents, first = [], 0
    for block in blocks:
        for name, arrays in regions.items():
            listed = [cells for cells in arrays if cells.shape[1] == block.vertices.shape[1]]
            numbers = number_rows(np.sort(np.concatenate([block.vertices, *listed])))
            own, named = np.split(numbers, [len(block.vertices)])
            if len(cells := np.flatnonzero(np.isin(own, named))):
                members.setdefault(name, []).append(first + cells)
        parents.append(first + block.parents)
        first += len(block.vertices)
    labels, by_name = _combined(count, members)
    return labels[np.concatenate(parents)], by_name


def _combined(count: int, members: dict[str, list[np.ndarray]]) -> tuple[np.ndarray, Named]:
    labels, taken = np.zeros(count, dtype=np.int64), 1
    items = {name: np.concatenate(parts) for name, parts in members.items()}
    for chosen in items.values():
        before, renumbered = np.unique(labels[chosen], return_inverse=True)
        labels[chosen] = taken + renumbered
        taken += len(before)
    labels = np.searchsorted(np.union1d(labels, [0]), labels).astype(np.int32)
    return labels, {name: tuple(np.unique(labels[at]).tolist()) for name, at in items.items()}
