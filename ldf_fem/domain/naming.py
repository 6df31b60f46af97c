"""Names for the boundary facets on which a formula holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ldf_fem.domain.building import regrouped
from ldf_fem.errors import InputError
from ldf_fem.formula import Formula, parse
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.refinement import split_edges
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.quadrature.on_facets import FacetRule, facet_rule, steps_on_edges

_DIGITS = 13


class Condition:
    """A formula as a test of positions [..., axis]."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula

    def __call__(self, x: np.ndarray) -> np.ndarray:
        axes = dict(zip("xyz", np.moveaxis(_tidied(x), -1, 0), strict=False))
        return np.nan_to_num(self._formula.evaluate(axes)) != 0

    def height(self, x: np.ndarray) -> np.ndarray:
        """2 where it holds, and otherwise 1."""
        return 1.0 + self(x)

    def on_rim(self, mesh: SimplexMesh) -> FacetRule:
        """Points on the boundary that miss no part where it holds, however small."""
        return facet_rule(mesh, *_rim(mesh), self.height, self._heights, 0.1)

    def _heights(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = zip("xyz", _tidied(low).T, _tidied(high).T, strict=False)
        least, most = self._formula.bounds({axis: (a, b) for axis, a, b in sides})
        return 1.0 + ((least > 0) | (most < 0)), 1.0 + ((least != 0) | (most != 0))


def conditions(formulas: Mapping[str, str], dimension: int) -> dict[str, Condition]:
    """Each formula as a test of positions [..., axis]."""
    if not isinstance(formulas, Mapping):
        raise InputError(f"boundaries must map names to formulas, not {formulas!r}")
    axes, tests = "xyz"[:dimension], dict[str, Condition]()
    for name, text in formulas.items():
        if not isinstance(text, str):
            raise InputError(f'{name} must be a formula such as "x < 1e-9", not {text!r}')
        try:
            tests[str(name)] = Condition(parse(text, list(axes)))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    return tests


def named(mesh: SimplexMesh, tests: Mapping[str, Condition], is_given: bool) -> SimplexMesh:
    """The mesh with a further group for each test.

    Args:
        is_given: Whether the facets are the user's own, so that each counts whole or not at all, by
            its vertices. Ours are cut where a group ends, which thus doesn't depend on them.
    """
    for name in tests:
        if name in (WHOLE_BOUNDARY, *mesh.boundaries):
            raise InputError(f"{name!r} is the name of a boundary already; choose another")
    for holds in () if is_given or mesh.dimension == 1 else tests.values():
        mesh = split_edges(
            mesh, *steps_on_edges(mesh, *_rim(mesh), holds.height, holds.on_rim(mesh))
        )
    groups, rim = {}, _rim(mesh)
    for name, holds in tests.items():
        if is_given or mesh.dimension == 1:
            is_whole = is_touched = holds(mesh.vertices[mesh.facet_vertices(*rim)]).all(axis=1)
        else:
            rule = holds.on_rim(mesh)
            is_held = holds(mesh.positions(rim[0][rule.facets], rule.points))
            is_whole, is_touched = (
                np.bincount(rule.facets, ~is_held) == 0,
                np.bincount(rule.facets, is_held) > 0,
            )
        if (is_torn := is_touched & ~is_whole).any():
            where = describe_point(
                mesh.vertices[mesh.facet_vertices(*rim)[is_torn][0]].mean(axis=0)
            )
            raise InputError(
                f"{name}: near {where} the formula ends along a line that the cells cannot "
                "follow. Give that part a surface of its own in the geometry"
            )
        if not is_whole.any():
            box = " × ".join(f"[{axis.min():.9g}, {axis.max():.9g}]" for axis in mesh.vertices.T)
            raise InputError(f"{name}: the formula holds on no facet of the boundary, within {box}")
        groups[name] = [mesh.facet_vertices(*rim)[is_whole]]
    objections = {name: why for name, why in mesh.objections.items() if name not in tests}
    return replace(regrouped(mesh, groups), objections=objections)


def _rim(mesh: SimplexMesh) -> tuple[np.ndarray, np.ndarray]:
    cells, opposite = np.nonzero(mesh.boundary(WHOLE_BOUNDARY) & ~mesh.glued)
    return cells, opposite


def _tidied(x: np.ndarray) -> np.ndarray:
    """With what only rounding parts from a round number as that number, so that "x == 1" holds."""
    size = np.abs(x).max(initial=1e-200)
    round_numbers = np.round(x, _DIGITS - int(np.ceil(np.log10(size))))
    return np.where(np.abs(x - round_numbers) < 4e-15 * size, round_numbers, x)
