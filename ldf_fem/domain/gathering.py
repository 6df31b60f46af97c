"""A user's distributed DOLFINx mesh or function, gathered on one rank."""

import numbers
from collections.abc import Mapping

import basix
import basix.ufl
import dolfinx
import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.domain.building import assemble, finished, simplified
from ldf_fem.domain.domain import Domain, meshed_domain
from ldf_fem.domain.seams import checked_seams, inspected
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import lasting
from ldf_fem.quadrature.overlay import DataCells
from ldf_fem.sharing import made_on_root
from ldf_fem.undocumented import tags_belong_to


class DataField(Field):
    """A user's Function, with all that is needed to search it, so that ranks can share that."""

    def __init__(self, mesh: SimplexMesh, degree: int, values: np.ndarray) -> None:
        super().__init__(mesh, degree, values)
        self.data_cells = DataCells(mesh.vertices, mesh.cells, degree)
        self._search = mesh.tree, mesh.chords


def from_mesh(
    mesh: dolfinx.mesh.Mesh,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    names: Mapping[str, int] | None = None,
    *,
    seams: str | None = None,
) -> Domain:
    """The domain that a DOLFINx mesh covers, on the mesh's communicator. Collective.

    Args:
        mesh: Cells of any one type and order. How they are partitioned makes no difference.
        facet_tags: Its boundaries, which go by their tag numbers.
        names: Names for some of those numbers.
        seams: "join" or "wall", where pieces touch but share no nodes.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"from_mesh needs a dolfinx.mesh.Mesh, not a {type(mesh).__name__}")
    seams, parts = checked_seams(seams), _gather_cells(mesh)
    facets = None if facet_tags is None else _gather_facets(mesh, facet_tags)
    precision = float(np.finfo(mesh.geometry.x.dtype).eps)

    def make() -> SimplexMesh:
        block, vertex_of, _ = _block(mesh, *parts)
        tagged = _named(_by_tag(*facets) if facets else {}, names or {})
        groups = {name: [vertex_of[nodes]] for name, nodes in tagged.items()}
        whole = finished(simplified(assemble([block], groups, precision), precision), precision)
        return inspected(whole, seams, precision)

    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return meshed_domain(f"from_mesh({cells} cells)", make, lasting(mesh.comm), precision)


def field_of(function: dolfinx.fem.Function, component: int = 0) -> DataField:
    """One component of a function, exactly, on every rank. Collective on its mesh's ranks."""
    space = function.function_space
    mesh, shape = space.mesh, tuple(function.ufl_shape)
    if np.iscomplexobj(function.x.array):
        raise InputError("the function must be real, not complex")
    if not 0 <= component < (count := int(np.prod(shape))):
        raise InputError(f"the function has {count} component(s), so none numbered {component}")
    if space.ufl_element().is_mixed:
        sizes = [int(np.prod(space.sub(i).value_shape)) for i in range(space.num_sub_spaces)]
        part = int(np.searchsorted(np.cumsum(sizes), component, side="right"))
        return field_of(function.sub(part).collapse(), component - sum(sizes[:part]))
    if space.ufl_element().is_quadrature:
        raise InputError(
            "a Function on quadrature points has no values between them: project it first"
        )
    degree = max(1, space.ufl_element().embedded_superdegree)
    cell_type, variant = mesh.basix_cell(), basix.LagrangeVariant.equispaced
    # In a discontinuous space, each cell's values are in the reference cell's own order.
    element = basix.ufl.element(
        "DG", cell_type, degree, variant, shape=shape or None, dtype=mesh.geometry.x.dtype
    )
    broken = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), dtype=function.dtype)
    current = function.copy()
    current.x.scatter_forward()
    broken.interpolate(current)
    dofs = broken.function_space.dofmap.list[: _owned_cells(mesh)]
    values, parts = _gathered(mesh, broken.x.array[count * dofs + component]), _gather_cells(mesh)

    def make() -> DataField:
        block, _, order = _block(mesh, *parts)
        precision, family = float(np.finfo(mesh.geometry.x.dtype).eps), basix.ElementFamily.P
        nodal = basix.create_element(family, cell_type, degree, variant, discontinuous=True)
        total = block.simplex_degree(degree)
        samples = block.sample(nodal, values[order, :, None], total)[..., 0]
        cells = simplified(assemble([block], {}, precision), precision)
        return DataField(cells, total, samples)

    return made_on_root(mesh.comm, make)


def _owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _gathered(mesh: dolfinx.mesh.Mesh, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows on rank 0, and none on the others."""
    return np.concatenate(mesh.comm.gather(rows) or [rows[:0]])


def _gather_cells(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The geometry's points, their original numbers, and the cells' nodes."""
    geometry, owned = mesh.geometry, mesh.geometry.index_map().size_local
    if len(geometry.cmaps) > 1:
        raise InputError("a DOLFINx mesh with several cell types is not supported; use a .msh file")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError("the mesh has no cells")
    points, inputs = (
        _gathered(mesh, a[:owned]) for a in (geometry.x, geometry.input_global_indices)
    )
    return (
        points.astype(float),
        inputs,
        _gather_nodes(mesh, geometry.dofmaps[0][: _owned_cells(mesh)]),
    )


def _block(
    mesh: dolfinx.mesh.Mesh, points: np.ndarray, inputs: np.ndarray, cells: np.ndarray
) -> tuple[Block, np.ndarray, np.ndarray]:
    """The gathered cells, numbered by position rather than by partition.

    Returns:
        The block; its vertex number for each global geometry node; and the place of each of
        its cells among the owned cells of all ranks.
    """
    cmap, cell_type = mesh.geometry.cmaps[0], mesh.basix_cell()
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, cell_type, cmap.degree, variant)
    vertex_of = np.lexsort((inputs, *points.T)).argsort()
    vertices = vertex_of[cells[:, : len(basix.geometry(cell_type))]]
    order = np.lexsort(np.sort(vertices, axis=1).T)
    return Block(element, vertices[order], points[cells[order]]), vertex_of, order


def _gather_nodes(mesh: dolfinx.mesh.Mesh, nodes: np.ndarray) -> np.ndarray:
    """Every rank's rows of local geometry nodes, in global numbers."""
    shared = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    return _gathered(mesh, shared)


def _gather_facets(
    mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags
) -> tuple[np.ndarray, np.ndarray]:
    """[facet, corner] global geometry nodes, and each facet's tag."""
    dimension = mesh.topology.dim
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dimension - 1:
        raise InputError(f"facet_tags must be MeshTags of dimension {dimension - 1}")
    if not tags_belong_to(tags, mesh):
        raise InputError("facet_tags belong to another mesh")
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    corner_count = len(basix.topology(mesh.basix_cell())[dimension - 1][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, tags.indices)
    return _gather_nodes(mesh, nodes[:, :corner_count]), _gathered(mesh, tags.values)


def _by_tag(facets: np.ndarray, values: np.ndarray) -> dict[int, np.ndarray]:
    if np.any(values != np.round(values)):
        raise InputError("facet_tags must be whole numbers")
    return {int(tag): facets[values == tag] for tag in np.unique(values)}


def _named(tagged: dict[int, np.ndarray], names: Mapping[str, int]) -> dict[str, np.ndarray]:
    """The facets under their names, and under the tag numbers that are nobody's name."""
    for name, tag in names.items():
        if not (isinstance(name, str) and isinstance(tag, numbers.Integral)):
            raise InputError(f"names must map names to tag numbers, not {name!r} to {tag!r}")
        if tag not in tagged:
            present = ", ".join(map(str, tagged)) or "none"
            raise InputError(f"no facet has the tag {tag} of {name!r}; the tags are: {present}")
    numbered = {str(tag): facets for tag, facets in tagged.items() if str(tag) not in names}
    return {name: tagged[tag] for name, tag in names.items()} | numbered
