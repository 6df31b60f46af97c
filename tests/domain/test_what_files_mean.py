"""Ordinary geometry files that are easily misread: each gives the right φ, or a refusal."""

import json

import dolfinx
import gmsh
import h5py
import numpy as np
import pytest
from launch import in_process
from mesh_kinds import msh2
from mpi4py import MPI
from probing import assert_honest
from scipy.special import rel_entr

import ldf_fem as ldf
from ldf_fem.domain.gmsh.session import GmshTimeoutError
from ldf_fem.domain.readers import geometry
from ldf_fem.mesh.space import Nodes

ENDS, WAVE = {"left": 0.2, "right": 0.8}, "rho_bar + 0.2*sin(pi*x)"
SIDES = {"left": "x < 1e-6", "right": "x > 1 - 1e-6"}
PHI = ldf.exact.ssep(WAVE, 0.2, 0.8)
OCC = 'SetFactory("OpenCASCADE");\n'
HALVES = f"{OCC}Rectangle(1) = {{0, 0, 0, 0.4, 1}}; Rectangle(2) = {{0.4, 0, 0, 0.6, 1}};\n"
SQUARE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
NAMED = SQUARE + 'Physical Curve("left") = {4}; Physical Curve("right") = {2};\n'
CORNERS = {1: (0, 0), 2: (1, 0), 3: (1, 1), 4: (0, 1)}
TRIANGLES = [(2, 9, 1, 2, 3), (2, 9, 1, 3, 4)]


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return ldf.from_file(tmp_path / name, **options)

    return read


def saved(folder, script, name, dimension=2, **options):
    """What plain gmsh writes for a script."""
    (folder / "source.geo").write_text(script)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "source.geo"))
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(folder / name))
    finally:
        gmsh.finalize()
    return folder / name


def assert_is_the_unit_wire(domain, reservoirs=ENDS):
    result = ldf.solve(ldf.System(ldf.SSEP, domain, reservoirs), WAVE, tolerance=1e-3)
    assert_honest(result, PHI, 1e-3)


def volume(domain):
    return Nodes(domain.mesh(), 3).gauss_points.weights.sum()


@pytest.mark.parallel
def test_pieces_that_touch_are_refused_joined_or_walled(read):
    with pytest.raises(ldf.InputError, match=r"touch at \(x = 0.4, .*seams"):
        read("a.geo", HALVES)
    assert_is_the_unit_wire(read("a.geo", HALVES, seams="join").with_boundaries(SIDES))
    apart = ldf.System(ldf.SSEP, read("a.geo", HALVES, seams="wall").with_boundaries(SIDES), ENDS)
    exact = 0.4 * rel_entr(0.5, [0.2, 0.8]).sum() + 0.6 * rel_entr(0.5, [0.8, 0.2]).sum()
    assert_honest(ldf.solve(apart, 0.5), exact, 1e-4)


@pytest.mark.parametrize("sizes", ["", "MeshSize{1:4} = 0.07; MeshSize{5:8} = 0.3;\n"])
def test_meshes_are_joined_whether_or_not_their_nodes_match(sizes, tmp_path):
    path = saved(tmp_path, HALVES + sizes, "a.msh")
    with pytest.raises(ldf.InputError, match="share no nodes"):
        ldf.from_file(path)
    assert_is_the_unit_wire(ldf.from_file(path, seams="join").with_boundaries(SIDES))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.1};", "overlap at"),
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.9, 0.2, 0.2, 1, 1, 1};", "overlap at"),
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0.2, 0.2, 1, 0.5, 0.5};", "touch at"),
        (
            "For i In {1:4}\nPoint(i) = {Floor(i/2), 0, 0};\nEndFor\n"
            "Line(1) = {1, 2}; Line(2) = {3, 4};",
            "touch at",
        ),
    ],
    ids=range(4),
)
def test_overlaps_and_seams_in_any_dimension(script, cause, read):
    with pytest.raises(ldf.InputError, match=cause):
        read("a.geo", OCC + script)


def test_a_slit_within_one_piece_is_a_wall(read):
    nodes = {**CORNERS, 5: (0.5, 0.5), 6: (0.5, 0), 7: (0.5, 0)}
    fan = [(2, 9, 5, *pair) for pair in [(7, 2), (2, 3), (3, 4), (4, 1), (1, 6)]]
    mesh = read("a.msh", msh2(nodes, fan), seams="join").mesh()
    assert mesh.boundary("all").sum() == 7


@pytest.mark.parametrize(
    ("script", "name", "cause"),
    [
        ('Physical Curve("all") = {4};', "all", "has that name too"),
        ('Physical Point("tip") = {1};', "tip", "a point carries no current"),
        ('Physical Surface("bulk") = {1};', "bulk", "group of surfaces"),
        ('Physical Curve("2", 1) = {4}; Physical Curve(2) = {2};', "2", "that number"),
        ('Line(5) = {1, 3}; Physical Curve("off") = {5};', "off", "wholly off the mesh"),
        ('Line(5) = {1, 3}; Physical Curve("off") = {4, 5};', "off", "partly off the mesh"),
        ('Physical Curve("a") = {3}; Periodic Curve{3} = {-1};', "a", "periodic side"),
    ],
    ids=range(7),
)
def test_a_group_that_cannot_be_a_reservoir_says_why(script, name, cause, read):
    with pytest.raises(ldf.InputError, match=cause):
        ldf.System(ldf.SSEP, read("a.geo", SQUARE + script), {name: 0.5})


def test_groups_that_gmsh_did_not_save(tmp_path):
    emptied = ldf.from_file(saved(tmp_path, NAMED, "a.msh", MshFileVersion=2.2, SaveAll=1))
    with pytest.raises(ldf.InputError, match="SaveAll"):
        ldf.System(ldf.SSEP, emptied, ENDS)
    assert_is_the_unit_wire(emptied.with_boundaries(SIDES))
    with pytest.raises(ldf.InputError, match="Physical Surface"):
        ldf.from_file(saved(tmp_path, NAMED, "b.msh"))


def test_negative_tags_are_the_same_groups(read):
    lines = [(1, -6, 4, 1), (1, 7, 2, 3)]
    assert_is_the_unit_wire(read("a.msh", msh2(CORNERS, lines + TRIANGLES)), {6: 0.2, 7: 0.8})


def test_names_in_latin_1_and_data_that_gmsh_cannot_read(read, tmp_path):
    text = saved(tmp_path, NAMED + "Physical Surface(9) = {1};", "a.msh").read_text()
    text = text.replace("left", "entrée") + '$NodeData\n1\n"u"\n0\n0\nnp.float64(1)\n$EndNodeData\n'
    assert_is_the_unit_wire(read("b.msh", text.encode("latin-1")), {"entrée": 0.2, "right": 0.8})


def test_scripts_that_merge_include_or_prescribe_cells(read, tmp_path):
    saved(tmp_path, NAMED + "Physical Surface(9) = {1};\n", "a.msh")
    assert_is_the_unit_wire(read("a.geo", 'Merge "a.msh";\n'))
    assert_is_the_unit_wire(read("b.geo", 'Include "source.geo";'))
    fine = read("c.geo", NAMED + "Transfinite Curve{1:4} = 60; Transfinite Surface{1};\n")
    assert len(fine.mesh().cells) < 100


@pytest.mark.parametrize(
    ("script", "exact"),
    [
        (f"{OCC}Cone(1) = {{0, 0, 0, 0, 0, 1, 1, 0}};", np.pi / 3),
        (
            f"{OCC}Disk(1) = {{0, 0, 0, 1}};"
            "Extrude{0, 0, 2}{Surface{1}; Layers{3}; Recombine;}",
            2 * np.pi,
        ),
        (f"{OCC}Box(1) = {{0, 0, 0, 1, 1, 1e-3}};", 1e-3),
    ],
    ids=["cone", "extrusion", "thin plate"],
)
def test_solids_that_plain_gmsh_meshes(script, exact, read):
    assert volume(read("a.geo", script)) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("name", ["a.step", "a.brep", "a.stl"])
def test_cad_files(name, tmp_path):
    domain = ldf.from_file(saved(tmp_path, f"{OCC}Box(1) = {{0, 0, 0, 1, 2, 3}};\n", name))
    mesh = domain.with_boundaries(SIDES).mesh()
    assert volume(domain) == pytest.approx(6, rel=1e-6)
    corners = mesh.vertices[mesh.facet_vertices(*np.nonzero(mesh.boundary("right")))]
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1) / 2
    assert areas.sum() == pytest.approx(6, rel=1e-6)


def test_meshing_that_takes_too_long_falls_back_on_simpler_settings(read, monkeypatch):
    usual = geometry.mesh_geometry

    def slow(*arguments):
        if not arguments[-1]:
            raise GmshTimeoutError
        return usual(*arguments)

    monkeypatch.setattr(geometry, "mesh_geometry", slow)
    assert volume(read("a.geo", f"{OCC}Disk(1) = {{0, 0, 0, 1}};")) == pytest.approx(np.pi, 1e-3)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_xdmf_as_dolfinx_writes_it(cell, tmp_path):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 5, 4, dolfinx.mesh.CellType[cell])
    mesh.topology.create_connectivity(1, 2)
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] * (1 - x[0]) < 1e-9)
    numbers = 1 + dolfinx.mesh.compute_midpoints(mesh, 1, ends)[:, 0].round().astype(np.int32)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, ends, numbers), mesh.geometry)
    assert_is_the_unit_wire(ldf.from_file(tmp_path / "a.xdmf"), {1: 0.2, 2: 0.8})


def test_xdmf_with_cells_and_facets_in_one_mixed_list(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = np.array(list(CORNERS.values()), dtype=float)
        file["cells"] = [2, 2, 3, 0, 2, 2, 1, 2, 4, 0, 1, 2, 4, 0, 2, 3]
        file["tags"] = [1, 2, 9, 9]
    text = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Geometry GeometryType="XY">
    <DataItem DataType="Float" Dimensions="4 2" Format="HDF" Precision="8">a.h5:/x</DataItem>
    </Geometry><Topology TopologyType="Mixed" NumberOfElements="4">
    <DataItem DataType="Int" Dimensions="16" Format="HDF">a.h5:/cells</DataItem></Topology>
    <Attribute Name="gmsh:physical" AttributeType="Scalar" Center="Cell">
    <DataItem DataType="Int" Dimensions="4" Format="HDF">a.h5:/tags</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    assert_is_the_unit_wire(read("a.xdmf", text), {1: 0.2, 2: 0.8})
    (tmp_path / "a.h5").unlink()
    with pytest.raises(ldf.InputError, match=r"a\.h5"):
        read("a.xdmf", text)


def test_a_contact_ends_where_its_formula_does_and_the_command_says_so(tmp_path):
    (tmp_path / "case.toml").write_text(
        '[model]\nname = "ssep"\n[domain]\nshape = "rectangle"\n'
        '[boundaries]\nsource = "(x < 1e-9)*(y < 0.37)"\n'
        "[reservoirs]\nsource = 0.4\n[target]\nprofile = 0.5\n"
    )
    run = in_process(
        "solve", tmp_path / "case.toml", "--json", "--no-plots", "--out", tmp_path / "o"
    )
    assert json.loads(run.stdout)["converged"]
    assert run.stderr.splitlines()[:3] == [
        "domain: 2d, [0, 1] × [0, 1], area 1, 1 piece",
        "reservoir source: ρ = 0.4 on {0} × [0, 0.37], length 0.37",
        "wall: 90.8% of the boundary",
    ]


@pytest.mark.parametrize(
    ("formulas", "cause"),
    [({"a": "x < -1"}, "holds on no facet"), ({"left": "x < 1"}, "already"), ({"a": "z"}, "z")],
)
def test_bad_boundaries(formulas, cause):
    with pytest.raises(ldf.InputError, match=cause):
        ldf.rectangle().with_boundaries(formulas)


@pytest.mark.parametrize("name", ["a.stl", "a.step"])
def test_a_cavity_stays_empty_and_a_metre_a_metre(name, tmp_path):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    outer, cavity, _ = (
        [(3, gmsh.model.occ.addBox(*[0.5 - a / 2] * 3, a, a, a))] for a in (1, 0.6, 0.2)
    )
    gmsh.model.occ.cut(outer, cavity)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path := tmp_path / name))
    gmsh.finalize()
    path.write_text(path.read_text().replace("(.MILLI.,.METRE.)", "($,.METRE.)"))
    mesh = ldf.from_file(path).mesh()
    assert mesh.volumes.sum() == pytest.approx(1 - 0.6**3 + 0.2**3)
    assert mesh.pieces.max() == 1
    if name == "a.stl":
        facets = path.read_text().split("endfacet")
        path.write_text("endfacet".join(facets[:1] + facets[2:]))
        with pytest.raises(ldf.InputError, match="not closed at"):
            ldf.from_file(path)
