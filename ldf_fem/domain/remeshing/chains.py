"""Runs of edges between junctions, and the closed loops that runs make up."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np


class IntractableError(Exception):
    """The boundary is of a kind that can't be meshed anew, so the given cells must serve."""


def chains(edges: np.ndarray, is_junction: np.ndarray) -> Iterator[tuple[list[int], list[int]]]:
    """The vertices and edges of each run; one without a junction closes on itself.

    Args:
        edges: [edge, end] vertices.
        is_junction: [vertex] where runs end, besides wherever other than two edges meet.
    """
    ends, at, taken = edges.tolist(), defaultdict(list), set()
    for number, pair in enumerate(ends):
        for vertex in pair:
            at[vertex].append(number)
    stops = {vertex for vertex, meeting in at.items() if len(meeting) != 2 or is_junction[vertex]}
    for start in [*sorted(stops), *at]:
        for edge in at[start]:
            vertices, run = [start], list[int]()
            while edge not in taken and (not run or vertices[-1] not in stops):
                taken.add(edge)
                run.append(edge)
                vertices.append(sum(ends[edge]) - vertices[-1])
                edge = sum(at[vertices[-1]][:2]) - edge
            if run:
                yield vertices, run


def loops(curves: Iterable[tuple[int, int, int]], x: np.ndarray) -> list[list[int]]:
    """Signed tags round each loop of curves (tag, start, end), the outermost loop first."""
    table = np.array(list(curves))
    if np.any(np.unique(table[:, 1:], return_counts=True)[1] != 2):
        raise IntractableError("a boundary touches itself")
    found = []
    for vertices, run in chains(table[:, 1:], np.zeros(len(x), dtype=bool)):
        signs = np.where(table[run, 1] == vertices[:-1], 1, -1)
        found.append((-np.ptp(x[vertices], axis=0).sum(), (signs * table[run, 0]).tolist()))
    return [tags for _, tags in sorted(found)]
