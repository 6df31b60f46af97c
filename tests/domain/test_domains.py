import math
import signal

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import pytest
from dolfinx.mesh import CellType, GhostMode
from mesh_kinds import assert_conforming, measure, volume
from mpi4py import MPI
from pytest import approx

from ldf_fem.domain.gathering import field_of, from_mesh
from ldf_fem.domain.shapes import annulus, box, disk, interval, polygon, rectangle
from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import basis, gauss_rule, lagrange

ELL = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
HOLE = np.array([[0.3, 0.3], [0.5, 0.3], [0.5, 0.5], [0.3, 0.5]])
SIDES = ["left", "right", "bottom", "top", "front", "back"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("domain", "expected", "boundaries"),
    [
        (rectangle([[1, 4], [0, 2]]), 6, {"left": 2, "top": 3, "all": 10}),
        (box([[0, 1], [0, 2], [0, 3]]), 6, {"right": 6, "bottom": 3, "back": 2, "all": 22}),
        (disk(2, (5, 1)), 4 * math.pi, {"outer": 4 * math.pi}),
        (annulus(0.1, 1), 0.99 * math.pi, {"inner": 0.2 * math.pi, "outer": 2 * math.pi}),
        (annulus(0.99, 1), 0.0199 * math.pi, {"all": 3.98 * math.pi}),
        (polygon(ELL, [HOLE]), 2.96, {"edge1": 2, "edge2": 1, "hole1": 0.8, "all": 8.8}),
        (polygon([[0, 0], [0, 3], [4, 0], [0, 0]]), 6, {"edge1": 3, "edge2": 5, "edge3": 4}),
    ],
    ids=repr,
)
def test_shapes_have_their_volume_and_boundaries(domain, expected, boundaries):
    mesh = domain.mesh()
    assert mesh is domain.mesh()
    assert volume(mesh) == approx(expected, rel=1e-9)
    assert {name: measure(mesh, name) for name in boundaries} == approx(boundaries, rel=1e-9)
    assert_conforming(mesh)


@pytest.mark.parametrize(
    ("shape", "dimension", "cells"), [(interval, 1, 8), (rectangle, 2, 32), (box, 3, 162)]
)
def test_grids_put_each_side_where_its_name_says(shape, dimension, cells):
    mesh = shape([[-0.1, 0.2]] * dimension).mesh()
    assert (len(mesh.cells), mesh.order) == (cells, 1)
    assert list(mesh.boundaries) == SIDES[: 2 * dimension]
    for index, name in enumerate(mesh.boundaries):
        on_side = mesh.nodes[mesh.nodes_on(mesh.boundary(name), 1), index // 2]
        assert set(on_side) == {[-0.1, 0.2][index % 2]}


def test_rounding_adds_no_cell():
    assert len(interval([0, 0.1 + 0.2]).mesh(0.1).cells) == 3


@pytest.mark.parametrize("domain", [rectangle(), box(), disk(), polygon(ELL)], ids=repr)
def test_the_cell_count_is_foreseen(domain):
    assert domain.cell_estimate(0.15) == approx(len(domain.mesh(0.15).cells), rel=0.25)
    assert domain.cell_estimate(1e-300) > 1e100


@pytest.mark.parametrize("unit", [1e-6, 1e3])
@pytest.mark.parametrize(
    "shape",
    [
        lambda s: rectangle([[0, 0.7 * s], [0, 0.3 * s]]),
        lambda s: annulus(0.3 * s, 0.7 * s, (s, 0)),
        lambda s: polygon(ELL * s, [HOLE * s]),
    ],
)
def test_cells_do_not_depend_on_the_unit(shape, unit):
    for size in (None, 0.25):
        mesh, scaled = shape(1).mesh(size), shape(unit).mesh(size and size * unit)
        assert np.array_equal(mesh.cells, scaled.cells)
        assert np.abs(scaled.nodes / unit - mesh.nodes).max() < 1e-13


def test_a_short_edge_is_graded_to():
    mesh = polygon([[0, 0], [1, 0], [1, 0.999], [0.999, 1], [0, 1]]).mesh()
    assert len(mesh.cells) < 300
    assert (mesh.diameters**2 / mesh.volumes).max() < 10


def test_curved_cells_interpolate_at_the_full_rate():
    points, _ = gauss_rule(2, 14)

    def error(mesh):
        nodes = basis(mesh.order, lagrange(2, 6).points) @ mesh.nodes
        exact = np.exp(basis(mesh.order, points) @ mesh.nodes @ [1, 0.5])
        return np.abs(np.exp(nodes @ [1, 0.5]) @ basis(6, points).T - exact).max()

    assert math.log2(error(disk().mesh(0.4)) / error(disk().mesh(0.1))) / 2 > 6.5


def test_the_geometry_error_is_the_area_between_the_boundaries():
    mesh = disk().mesh()
    along, weights = gauss_rule(1, 60)
    area = 0
    for opposite, cells in enumerate(mesh.boundary("outer").T):
        start, end = np.delete([[0, 0], [1, 0], [0, 1]], opposite, axis=0)
        radii = np.linalg.norm(basis(6, start + along * (end - start)) @ mesh.nodes[cells], axis=-1)
        area += (np.abs(radii - 1) @ weights).sum() * 2 * math.pi / mesh.boundary("outer").sum()
    assert mesh.geometry_error == approx(area / math.pi, rel=0.2, abs=0)
    assert disk().mesh(accuracy=1e-12).geometry_error < 1e-12 < mesh.geometry_error


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: interval([1, 0]), "low < high"),
        (lambda: rectangle([[0, 1]]), "2 .low, high. pair"),
        (lambda: rectangle([[0, 1], [0]]), "bounds"),
        (lambda: rectangle([[0, 1], [0, "1"]]), "bounds"),
        (lambda: box([[0, 1], [0, 1], [0, math.nan]]), "finite"),
        (lambda: disk(-1), "radius must be a positive"),
        (lambda: disk(True), "radius must be a positive"),
        (lambda: disk(1, (0, 0, 0)), "center"),
        (lambda: disk(1, (1e12, 0)), "distance from the origin"),
        (lambda: disk().mesh(0), "mesh_size"),
        (lambda: annulus(2, 1), "less than outer_radius"),
        (lambda: polygon([[0, 0], [1, 1]]), "at least three"),
        (lambda: polygon([[0, 0], [1, 0], [1, 0], [0, 1]]), "vertex 2 of the polygon"),
        (lambda: polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "touches itself"),
        (lambda: polygon([[0, 0], [1, 0], [2, 0]]), "touches itself"),
        (lambda: polygon(ELL, HOLE), "hole1 must be"),
        (lambda: polygon(ELL, [HOLE + 1]), "hole1 lies outside"),
        (lambda: polygon(ELL, [HOLE - 0.3]), "polygon crosses or touches hole1"),
        (lambda: polygon(ELL, [HOLE, HOLE + 0.1]), "hole1 crosses or touches hole2"),
        (lambda: polygon(ELL, [HOLE, HOLE / 2 + 0.2]), "hole2 lies inside hole1"),
    ],
)
def test_bad_shapes_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_gmsh_is_silent_and_leaves_the_users_session_alone(capfd):
    handler = signal.getsignal(signal.SIGINT)
    alone = disk().mesh()
    assert not gmsh.isInitialized()
    assert signal.getsignal(signal.SIGINT) is handler
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.1)
        assert np.array_equal(disk().mesh().nodes, alone.nodes)
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.MeshSizeFactor") == 0.1
    finally:
        gmsh.finalize()
    assert capfd.readouterr() == ("", "")


def unit_mesh(cell_type, comm=MPI.COMM_WORLD, **options):
    if cell_type == CellType.interval:
        return dolfinx.mesh.create_unit_interval(comm, 5, **options)
    if cell_type in (CellType.triangle, CellType.quadrilateral):
        return dolfinx.mesh.create_unit_square(comm, 3, 4, cell_type, **options)
    return dolfinx.mesh.create_unit_cube(comm, 2, 2, 3, cell_type, **options)


def tag_left(mesh):
    dimension = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dimension, lambda x: x[0] < 1e-6)
    return dolfinx.mesh.meshtags(mesh, dimension, facets, 4)


CELL_TYPES = [
    CellType.interval,
    CellType.triangle,
    CellType.quadrilateral,
    CellType.tetrahedron,
    CellType.hexahedron,
]


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize(
    "options", [{"ghost_mode": GhostMode.none}, {"dtype": np.float32}], ids=["bare", "float32"]
)
def test_a_dolfinx_mesh_is_gathered_whatever_its_partition(cell_type, options):
    meshes = (unit_mesh(cell_type, comm, **options) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    shared, alone = (from_mesh(mesh, tag_left(mesh), {"left": 4}) for mesh in meshes)
    assert alone.comm.size == 1
    mesh = shared.mesh()
    for part in ("cells", "nodes", "labels"):
        assert np.array_equal(getattr(mesh, part), getattr(alone.mesh(), part))
    assert (mesh.order, volume(mesh)) == (1, approx(1))
    assert set(mesh.nodes[mesh.nodes_on(mesh.boundary("left"), 1), 0]) == {0}
    if mesh.dimension > 1:
        assert [measure(mesh, name) for name in ("4", "all")] == approx([1, 2 * mesh.dimension])


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES[1:])
def test_a_curved_dolfinx_mesh_stays_curved(cell_type):
    straight = unit_mesh(cell_type)
    mesh = dolfinx.fem.interpolate_geometry(
        straight, dolfinx.fem.coordinate_element(cell_type, 3, basix.LagrangeVariant.gll_isaac)
    )
    mesh.geometry.x[:, 1] *= 1 + mesh.geometry.x[:, 0] ** 2
    gathered = from_mesh(mesh, tag_left(mesh)).mesh()
    assert (gathered.order, volume(gathered), measure(gathered, "4")) == approx((3, 4 / 3, 1))
    assert_conforming(gathered)


def test_bad_tags_are_refused():
    mesh, other = unit_mesh(CellType.triangle), unit_mesh(CellType.triangle)
    with pytest.raises(InputError, match="the tags are: 4"):
        from_mesh(mesh, tag_left(mesh), {"left": 5})
    with pytest.raises(InputError, match="another mesh"):
        from_mesh(mesh, tag_left(other))
    with pytest.raises(InputError, match="dimension 1"):
        from_mesh(mesh, dolfinx.mesh.meshtags(mesh, 2, np.array([0], dtype=np.int32), 1))


@pytest.mark.parallel
@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("element", [("Lagrange", 3), ("DG", 0), ("DG", 1, (2,))], ids=str)
def test_a_function_is_gathered_exactly(cell_type, element):
    mesh = unit_mesh(cell_type)
    mesh.geometry.x[:, 0] *= 1 + mesh.geometry.x[:, 1]
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.x.array[:] = np.random.default_rng(mesh.comm.rank).random(len(function.x.array))
    function.x.scatter_forward()
    field = field_of(function, component=len(element) - 2)

    dimension = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    x = np.average(corners, axis=1, weights=np.sqrt(np.arange(corners.shape[1]) + 2))
    assert field(x.T) == approx(function.eval(x, cells).reshape(len(x), -1)[:, -1], abs=1e-5)
