"""Checks that a polygon and its holes bound a region, since gmsh may hang if they do not."""

import numpy as np

from ldf_fem.errors import InputError

# As a fraction of the polygon's size. gmsh cannot reliably tell closer points apart.
_TOUCHING = 1e-7


def check_outlines(loops: list[np.ndarray]) -> None:
    """Refuse [vertex, axis] loops of unit size, unless the first is simple and holds the rest."""
    names = ["the polygon", *(f"hole{number}" for number in range(1, len(loops)))]
    points = [loop[:, 0] + 1j * loop[:, 1] for loop in loops]
    owners = np.repeat(np.arange(len(loops)), [len(loop) for loop in loops])
    indices = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
    following = np.concatenate([np.roll(part, -1) for part in indices])
    starts = np.concatenate(points)
    ends = starts[following]

    if (repeated := np.abs(ends - starts) < _TOUCHING).any():
        edge = repeated.argmax()
        number = edge - indices[owners[edge]][0] + 1
        raise InputError(f"vertex {number} of {names[owners[edge]]} coincides with the next one")
    for edge, (start, end) in enumerate(zip(starts, ends, strict=True)):
        # In this frame the edge runs from 0 to 1 along the real axis.
        first = (starts - start) / (end - start)
        second = first[following]
        meets = np.abs(first - first.real.clip(0, 1)) * abs(end - start) < _TOUCHING
        straddles = np.flatnonzero(first.imag * second.imag < 0)
        straddles = straddles[following[straddles] != edge]
        a, b = first[straddles], second[straddles]
        crossing = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
        meets[straddles] |= (crossing > 0) & (crossing < 1)
        meets[[edge, following[edge]]] = False
        if meets.any():
            one, other = names[owners[edge]], names[owners[meets.argmax()]]
            raise InputError(f"{one} crosses or touches {'itself' if one == other else other}")

    for hole in range(1, len(loops)):
        if not _encloses(points[0], points[hole][0]):
            raise InputError(f"{names[hole]} lies outside the polygon")
        for other in range(1, len(loops)):
            if other != hole and _encloses(points[other], points[hole][0]):
                raise InputError(f"{names[hole]} lies inside {names[other]}")


def _encloses(loop: np.ndarray, point: complex) -> bool:
    return bool(abs(np.angle((np.roll(loop, -1) - point) / (loop - point)).sum()) > np.pi)
