"""Names for the boundary facets on which a formula holds."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ldf_fem.domain.building import regrouped
from ldf_fem.errors import InputError
from ldf_fem.formula import parse
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import barycentric, gauss_rule
from ldf_fem.mesh.refinement import split_edges
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh

type Condition = Callable[[np.ndarray], np.ndarray]

_SAMPLES = 2000  # along an edge, in which to look for a contact's ends
_MARGIN = 1e-5  # of an edge: an end so near a vertex is at that vertex


def conditions(formulas: Mapping[str, str], dimension: int) -> dict[str, Condition]:
    """Each formula as a test of positions [..., axis]."""
    if not isinstance(formulas, Mapping):
        raise InputError(f"boundaries must map names to formulas, not {formulas!r}")
    axes, tests = "xyz"[:dimension], dict[str, Condition]()
    for name, text in formulas.items():
        if not isinstance(text, str):
            raise InputError(f'{name} must be a formula such as "x < 1e-9", not {text!r}')
        try:
            formula = parse(text, list(axes))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error

        def holds(
            x: np.ndarray, evaluate: Callable[..., np.ndarray] = formula.evaluate
        ) -> np.ndarray:
            values = evaluate(dict(zip(axes, np.moveaxis(x, -1, 0), strict=True)))
            return np.broadcast_to(np.nan_to_num(values) != 0, x.shape[:-1])

        tests[str(name)] = holds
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
        mesh = _cut_at_ends(mesh, holds)
    groups = {}
    rim, dimension = np.nonzero(mesh.boundary(WHOLE_BOUNDARY) & ~mesh.glued), mesh.dimension
    inner = (
        np.eye(dimension)
        if is_given or dimension == 1
        else barycentric(gauss_rule(dimension - 1, 30)[0])
    )
    x = mesh.on_facets(rim[0], rim[1], inner)
    for name, holds in tests.items():
        is_whole, is_touched = holds(x).all(axis=1), holds(x).any(axis=1)
        if not is_given and (is_torn := is_touched & ~is_whole).any():
            where = describe_point(x[is_torn][0].mean(axis=0))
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


def _cut_at_ends(mesh: SimplexMesh, holds: Condition) -> SimplexMesh:
    """The mesh with a vertex wherever the test changes along an edge of the boundary."""
    rim, corners = np.nonzero(mesh.boundary(WHOLE_BOUNDARY) & ~mesh.glued), np.eye(mesh.dimension)
    t, cuts = np.linspace(_MARGIN, 1 - _MARGIN, _SAMPLES // (mesh.dimension - 1) ** 4), {}

    def along(facets: np.ndarray | slice, ends: tuple[int, int], t: np.ndarray) -> np.ndarray:
        weights = np.outer(1 - t, corners[ends[0]]) + np.outer(t, corners[ends[1]])
        return holds(mesh.on_facets(rim[0][facets], rim[1][facets], weights))

    for ends in itertools.combinations(range(mesh.dimension), 2):
        edges = mesh.facet_vertices(*rim)[:, ends]
        for facet, step in zip(*np.nonzero(np.diff(along(slice(None), ends, t))), strict=True):
            span = t[step : step + 2]
            for _ in range(4):
                finer = np.linspace(span[0], span[-1], 1000)
                span = finer[np.diff(along(facet[None], ends, finer)[0]).argmax() :][:2]
            cuts[*edges[facet], step] = span[0]
    edges = np.array([key[:2] for key in cuts], dtype=np.int64).reshape(-1, 2)
    return split_edges(mesh, edges, np.array(list(cuts.values())))
