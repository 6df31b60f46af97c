"""A user's distributed DOLFINx mesh or function, gathered on every rank."""

import numbers
from collections.abc import Mapping

import basix
import basix.ufl
import dolfinx
import numpy as np

from ldf_fem.domain.blocks import Block
from ldf_fem.domain.building import assemble, finished, simplified
from ldf_fem.domain.domain import Domain, meshed_domain
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field
from ldf_fem.undocumented import tags_belong_to


def from_mesh(
    mesh: dolfinx.mesh.Mesh,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    names: Mapping[str, int] | None = None,
) -> Domain:
    """The domain that a DOLFINx mesh covers, on the mesh's communicator. Collective.

    Args:
        mesh: Cells of any one type and order. How they are partitioned makes no difference.
        facet_tags: Its boundaries, which go by their tag numbers.
        names: Names for some of those numbers.
    """
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"from_mesh needs a dolfinx.mesh.Mesh, not a {type(mesh).__name__}")
    block, vertex_of, _ = _gather_cells(mesh)
    tagged = {} if facet_tags is None else _gather_facets(mesh, facet_tags)
    groups = {name: [vertex_of[facets]] for name, facets in _named(tagged, names or {}).items()}
    precision = float(np.finfo(mesh.geometry.x.dtype).eps)
    whole = finished(simplified(assemble([block], groups, precision), precision), precision)
    return meshed_domain(f"from_mesh({len(block.vertices)} cells)", whole, mesh.comm)


def field_of(function: dolfinx.fem.Function, component: int = 0) -> Field:
    """One component of a function, exactly, on every rank. Collective on its mesh's ranks."""
    space = function.function_space
    mesh, shape = space.mesh, tuple(function.ufl_shape)
    if np.iscomplexobj(function.x.array):
        raise InputError("the function must be real, not complex")
    if not 0 <= component < (count := int(np.prod(shape))):
        raise InputError(f"the function has {count} component(s), so none numbered {component}")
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
    values = np.concatenate(mesh.comm.allgather(broken.x.array[count * dofs + component]))

    block, _, order = _gather_cells(mesh)
    precision = float(np.finfo(mesh.geometry.x.dtype).eps)
    nodal = basix.create_element(
        basix.ElementFamily.P, cell_type, degree, variant, discontinuous=True
    )
    degree = block.simplex_degree(degree)
    samples = block.sample(nodal, values[order, :, None], degree)[..., 0]
    return Field(simplified(assemble([block], {}, precision), precision), degree, samples)


def _owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _gather_cells(mesh: dolfinx.mesh.Mesh) -> tuple[Block, np.ndarray, np.ndarray]:
    """All the cells, numbered by position rather than by partition.

    Returns:
        The block; its vertex number for each global geometry node; and the place of each of
        its cells among the owned cells of all ranks.
    """
    geometry, comm = mesh.geometry, mesh.comm
    if len(geometry.cmaps) > 1:
        raise InputError("a DOLFINx mesh with several cell types is not supported; use a .msh file")
    owned = geometry.index_map().size_local
    points = np.concatenate(comm.allgather(geometry.x[:owned])).astype(float)
    inputs = np.concatenate(comm.allgather(geometry.input_global_indices[:owned]))
    cells = _gather_nodes(mesh, geometry.dofmaps[0][: _owned_cells(mesh)])
    if len(cells) == 0:
        raise InputError("the mesh has no cells")

    cmap, cell_type = geometry.cmaps[0], mesh.basix_cell()
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, cell_type, cmap.degree, variant)
    vertex_of = np.lexsort((inputs, *points.T)).argsort()
    vertices = vertex_of[cells[:, : len(basix.geometry(cell_type))]]
    order = np.lexsort(np.sort(vertices, axis=1).T)
    return Block(element, vertices[order], points[cells[order]]), vertex_of, order


def _gather_nodes(mesh: dolfinx.mesh.Mesh, nodes: np.ndarray) -> np.ndarray:
    """Every rank's rows of local geometry nodes, in global numbers."""
    shared = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    return np.concatenate(mesh.comm.allgather(shared))


def _gather_facets(mesh: dolfinx.mesh.Mesh, tags: dolfinx.mesh.MeshTags) -> dict[int, np.ndarray]:
    """[facet, corner] global geometry nodes, by tag."""
    dimension = mesh.topology.dim
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dimension - 1:
        raise InputError(f"facet_tags must be MeshTags of dimension {dimension - 1}")
    if not tags_belong_to(tags, mesh):
        raise InputError("facet_tags belong to another mesh")
    mesh.topology.create_connectivity(dimension - 1, dimension)
    mesh.topology.create_connectivity(dimension, dimension - 1)
    corner_count = len(basix.topology(mesh.basix_cell())[dimension - 1][0])
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, tags.indices)
    facets = _gather_nodes(mesh, nodes[:, :corner_count])
    values = np.concatenate(mesh.comm.allgather(tags.values))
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
