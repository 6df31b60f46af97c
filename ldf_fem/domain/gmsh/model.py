"""The cells and physical groups of gmsh's current model, as arrays."""

from collections.abc import Iterable, Mapping, Sequence

import basix
import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.domain.building import Place
from ldf_fem.domain.gmsh.session import Gmsh
from ldf_fem.domain.labels import Groups
from ldf_fem.domain.twins import Twins
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, number_rows

# By dimension and number of corners: the cell type, and gmsh's corners in Basix's order.
_CELLS = {
    (1, 2): (basix.CellType.interval, [0, 1]),
    (2, 3): (basix.CellType.triangle, [0, 1, 2]),
    (2, 4): (basix.CellType.quadrilateral, [0, 1, 3, 2]),
    (3, 4): (basix.CellType.tetrahedron, [0, 1, 2, 3]),
    (3, 5): (basix.CellType.pyramid, [0, 1, 3, 2, 4]),
    (3, 6): (basix.CellType.prism, [0, 1, 2, 3, 4, 5]),
    (3, 8): (basix.CellType.hexahedron, [0, 1, 3, 2, 4, 5, 7, 6]),
}


def physical_entities(gmsh: Gmsh, dimension: int) -> dict[int, list[int]]:
    """The entities of each physical group of this dimension, by its tag."""
    return {
        tag: list(gmsh.model.getEntitiesForPhysicalGroup(dimension, tag))
        for _, tag in gmsh.model.getPhysicalGroups(dimension)
    }


def named_groups(
    gmsh: Gmsh,
    dimension: int,
    entities: Mapping[int, list[int]],
    names: Mapping[tuple[int, int], str],
) -> tuple[dict[str, list[int]], dict[str, str]]:
    """The facets' entities by name and by tag number, and why other names can't be reservoirs.

    Args:
        dimension: The domain's.
        entities: Those of each physical group of facets.
        names: The name, which may be empty, of every physical group, by dimension and tag.
    """
    named: dict[str, list[int]] = {}
    # A negative tag is the same group, with its facets turned over.
    entities = {
        t: [*entities.get(t, []), *entities.get(-t, [])]
        for tag in entities
        for t in (abs(tag), tag)
    }
    for tag, members in entities.items():
        if name := names.get((dimension - 1, tag)) or names.get((dimension - 1, abs(tag))):
            named.setdefault(name, []).extend(members)
    objections = {
        str(tag): f"one group has that name and another that number. Rename the group {str(tag)!r}"
        for tag, members in entities.items()
        if set(named.get(str(tag), members)) != set(members)
    }
    named |= {str(tag): entities[tag] for tag in entities if str(tag) not in named}
    for (its, tag), name in names.items():
        for key in {name, str(tag)} - {"", WHOLE_BOUNDARY, *named}:
            objections.setdefault(key, _unfit(its, dimension))
    return named, objections


def named_regions(
    dimension: int, entities: Mapping[int, list[int]], names: Mapping[tuple[int, int], str]
) -> dict[str, list[int]]:
    """The cells' entities by name and by tag number, from those of each physical group."""
    named: dict[str, list[int]] = {}
    for tag, members in entities.items():
        if name := names.get((dimension, tag)):
            named.setdefault(name, []).extend(members)
    return named | {str(tag): members for tag, members in entities.items() if str(tag) not in named}


def read_twins(gmsh: Gmsh, dimension: int) -> list[Twins]:
    """The periodic sides of a meshed domain of this dimension."""
    found = []
    for side in _periodic(gmsh, dimension - 1):
        master, *nodes, affine = gmsh.model.mesh.getPeriodicNodes(dimension - 1, side)
        if master != side and len(nodes[0]):
            copies, masters = positions(gmsh, np.array(nodes))[..., :dimension]
            found.append(Twins(masters, copies, np.array(affine)))
    return found


def positions(gmsh: Gmsh, nodes: np.ndarray) -> np.ndarray:
    """[..., axis] where the nodes with these tags are; NaN for those that the model lacks."""
    tags, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    places = order[np.searchsorted(tags[order], nodes).clip(max=len(tags) - 1)]
    return np.where((tags[places] == nodes)[..., None], x.reshape(-1, 3)[places], np.nan)


def physical_names(gmsh: Gmsh) -> dict[tuple[int, int], str]:
    return {group: gmsh.model.getPhysicalName(*group) for group in gmsh.model.getPhysicalGroups()}


def _unfit(its: int, dimension: int) -> str:
    kinds = ("point", "curve", "surface", "volume")
    if its == dimension - 1:
        return (
            "the file names that group, but puts no facet in it. gmsh does so in MSH 2 with "
            "Mesh.SaveAll: save without that or as MSH 4, or name the facets under [boundaries]"
        )
    cause = (
        f"a {kinds[its]} carries no current in {dimension}d"
        if its < dimension
        else "it is no boundary"
    )
    remedy = f"A reservoir is a group of {kinds[dimension - 1]}s"
    return f"it is a group of {kinds[its]}s, and {cause}. {remedy}"


def _periodic(gmsh: Gmsh, dimension: int) -> list[int]:
    tags = [tag for _, tag in gmsh.model.getEntities(dimension)]
    masters = gmsh.model.mesh.getPeriodic(dimension, tags) if tags else []
    pairs = [(tag, int(master)) for tag, master in zip(tags, masters, strict=True) if tag != master]
    return sorted({tag for pair in pairs for tag in pair})


def place(gmsh: Gmsh, dimension: int) -> Place:
    """What gives a node's position."""
    return lambda tag: gmsh.model.mesh.getNode(int(tag))[0][:dimension]


def read_groups(gmsh: Gmsh, dimension: int, entities: Mapping[str, Sequence[int]]) -> Groups:
    """The corners of the elements on each name's entities of this dimension."""
    return {
        name: [
            tags[:, : gmsh.model.mesh.getElementProperties(kind)[5]]
            for kind, tags in _elements(gmsh, dimension, members).items()
        ]
        for name, members in entities.items()
    }


def read_blocks(gmsh: Gmsh, dimension: int, entities: Iterable[int] = (-1,)) -> list[Block]:
    """The cells on these entities, or on all of this dimension, each of them once."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    ascending = np.argsort(tags)
    tags, points = tags[ascending].astype(np.int64), coordinates.reshape(-1, 3)[ascending]
    blocks = []
    for kind, cells in _elements(gmsh, dimension, entities).items():
        element, corners, to_basix = _convert(gmsh, kind)
        # MSH 2 repeats a cell for each physical group that it is in.
        _, first = np.unique(number_rows(np.sort(cells, axis=1)), return_index=True)
        cells = cells[np.sort(first)]
        if not np.isin(cells, tags).all():
            raise InputError("a cell refers to a node that is not listed")
        given = points[np.searchsorted(tags, cells)]
        nodes = to_basix @ given
        nodes[:, : len(corners)] = given[:, corners]
        blocks.append(Block(element, cells[:, corners], nodes))
    return blocks


def _elements(gmsh: Gmsh, dimension: int, entities: Iterable[int]) -> dict[int, np.ndarray]:
    """[element, node] node tags, by gmsh's element type."""
    found: dict[int, list[np.ndarray]] = {}
    for entity in entities:
        kinds, elements, nodes = gmsh.model.mesh.getElements(dimension, entity)
        for kind, numbers, tags in zip(kinds, elements, nodes, strict=True):
            found.setdefault(int(kind), []).append(tags.reshape(len(numbers), -1))
    return {kind: np.concatenate(parts).astype(np.int64) for kind, parts in found.items()}


def _convert(
    gmsh: Gmsh, kind: int
) -> tuple[basix.finite_element.FiniteElement, list[int], np.ndarray]:
    """A Basix element that holds gmsh's, its corners, and the matrix from gmsh's nodes to its."""
    name, dimension, order, count, reference, corner_count = gmsh.model.mesh.getElementProperties(
        kind
    )
    if (dimension, corner_count) not in _CELLS:
        raise InputError(f"cells of the type {name!r} are not supported")
    cell_type, corners = _CELLS[dimension, corner_count]
    linear, element = (
        basix.create_element(
            basix.ElementFamily.P, cell_type, degree, basix.LagrangeVariant.equispaced
        )
        for degree in (1, order)
    )
    points = np.zeros((element.dim, 3))
    weights = linear.tabulate(0, element.points)[0, :, :, 0]
    points[:, :dimension] = weights @ reference.reshape(count, dimension)[corners]
    values = gmsh.model.mesh.getBasisFunctions(kind, points.ravel(), "Lagrange")[1]
    matrix = values.reshape(element.dim, count)
    # Most nodes are simply gmsh's own, and must not pick up its rounding errors.
    return (
        element,
        corners,
        np.where(np.abs(matrix - matrix.round()) < 1e-8, matrix.round(), matrix),
    )
