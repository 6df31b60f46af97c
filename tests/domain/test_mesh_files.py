import math

import gmsh
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_kinds import (
    BARS,
    MESH_KINDS,
    PLATES,
    ROUND_PLATES,
    assert_conforming,
    gmsh_writing,
    measure,
    msh2,
    volume,
)
from mpi4py import MPI
from pytest import approx
from scipy.integrate import quad
from scipy.interpolate import BSpline

from ldf_fem.domain.mesh_files import from_file
from ldf_fem.errors import InputError

QUARTER_DISK = """
Point(1) = {0, 0, 0, 1e-3*r}; Point(2) = {r, 0, 0, 1e-3*r}; Point(3) = {0, r, 0};
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};
Physical Curve("arc", 7) = {2};
"""
BOW_TIE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 1, 0}; Point(3) = {1, 0, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""
TRIANGLE = msh2({1: (0, 0), 2: (1, 0), 3: (0, 1)}, [(2, 1, 1, 2, 3)])


def read(folder, name, text):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return from_file(folder / name)


@pytest.mark.parametrize("kind", [*PLATES, *BARS])
def test_straight_meshes_keep_their_volume_and_boundaries(kind, tmp_path):
    expected = MESH_KINDS[kind](tmp_path / "mesh.msh")
    mesh = from_file(tmp_path / "mesh.msh").mesh()
    assert mesh.order == 1
    assert volume(mesh) == approx(expected)
    assert_conforming(mesh)
    boundaries = {"1": 1, "2": 1, "all": 10 if kind in BARS else 6}
    if kind not in ("unnamed_groups", "group_called_all", "two_cells", "one_cell", "pyramids"):
        boundaries |= {"left": 1, "right": 1}
    if kind == "group_called_all":
        boundaries |= {"right": 1}
    if kind.startswith("overlapping"):
        boundaries |= {"ends": 2, "3": 2}
    if kind == "inner_curve":
        boundaries |= {"middle": 2, "3": 2}
    assert {name: measure(mesh, name) for name in {*mesh.boundaries, "all"}} == approx(boundaries)
    assert np.all(mesh.nodes[mesh.nodes_on(mesh.boundary("2"), 1), 0] == approx(2))


@pytest.mark.parametrize("kind", ROUND_PLATES)
def test_curved_meshes_keep_their_boundary(kind, tmp_path):
    expected = MESH_KINDS[kind](tmp_path / "mesh.msh")
    mesh = from_file((tmp_path / "mesh.msh").rename(tmp_path / "MESH.MSH")).mesh()
    assert volume(mesh) == approx(expected, rel=1e-8)
    assert measure(mesh, "rim") == measure(mesh, "all") == approx(2 * math.pi, rel=1e-4)
    assert_conforming(mesh)


@pytest.mark.parallel
def test_a_mesh_is_refined_but_never_coarsened(tmp_path):
    MESH_KINDS["no_groups"](tmp_path / "mesh.msh")
    domain = from_file(tmp_path / "mesh.msh")
    assert len(domain.mesh(10).cells) == len(domain.mesh().cells)
    fine = domain.mesh(0.1)
    assert fine.diameters.max() <= 0.1
    assert (volume(fine), measure(fine, "all")) == approx((2, 6))
    assert 1 / 3 < domain.cell_estimate(0.1) / len(fine.cells) < 3


def test_a_dart_is_split_through_its_notch(tmp_path):
    text = msh2({1: (0, 0), 2: (2, 1), 3: (0, 2), 4: (1, 1)}, [(3, 1, 1, 2, 3, 4)])
    assert volume(read(tmp_path, "dart.msh", text).mesh()) == approx(1)


def test_a_line_of_cells_is_a_1d_domain(tmp_path):
    elements = [(15, 4, 1), (1, 1, 1, 3), (1, 1, 3, 2)]
    mesh = read(tmp_path, "line.msh", msh2({1: (0, 0), 2: (3, 0), 3: (1, 0)}, elements)).mesh()
    assert sorted(mesh.volumes) == approx([1, 2])
    assert mesh.nodes[mesh.nodes_on(mesh.boundary("4"), 1)].tolist() == [[0]]


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", " \n\n")])
def test_files_saved_by_an_editor(encoding, newline, tmp_path):
    text = TRIANGLE.replace("\n", newline).encode(encoding)
    assert volume(read(tmp_path, "a.msh", text).mesh()) == approx(0.5)
    text = ("r = 2;" + QUARTER_DISK).replace("\n", newline).encode(encoding)
    assert volume(read(tmp_path, "a.geo", text).mesh()) == approx(math.pi)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.obj", "", r"must end in"),
        ("a.msh", "", "not a gmsh mesh"),
        ("a.msh", TRIANGLE[:-20], "cut short"),
        ("a.msh", TRIANGLE.replace("1 2 3\n", "1 2 4\n"), "(gmsh|not listed)"),
        ("a.msh", TRIANGLE.replace("3 0 1 0", "3 2 0 0"), "degenerate"),
        ("a.msh", TRIANGLE.replace("3 0 1 0", "3 nan 1 0"), "not finite"),
        ("a.msh", TRIANGLE.replace("3 0 1 0", "3 0 1 1"), "constant z"),
        (
            "a.msh",
            msh2({1: (0, 0), 2: (1, 0), 3: (0, 1), 4: (1, 1)}, [(2, 1, 1, 2, 3), (2, 1, 1, 2, 4)]),
            "overlapping",
        ),
        ("a.geo", "Point(1) = {0, 0;\n", "line 1.*syntax error"),
        ("a.geo", "// nothing\n", "no curve, surface or volume"),
        ("a.geo", BOW_TIE, "cross"),
        ("a.geo", "Exit;\n", "Exit"),
    ],
    ids=range(12),
)
def test_bad_files_are_refused_by_name(name, text, cause, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(tmp_path, name, text)


@pytest.mark.parallel
def test_a_missing_file_is_refused_on_every_rank(tmp_path):
    with pytest.raises(InputError, match=r"gone\.msh.*No such file"):
        from_file(tmp_path / "gone.msh", comm=MPI.COMM_WORLD)


def test_a_closed_surface_is_refused(tmp_path):
    with gmsh_writing(tmp_path / "sphere.msh"):
        gmsh.model.occ.remove([(3, gmsh.model.occ.addSphere(0, 0, 0, 1))])
        gmsh.model.occ.synchronize()
    with pytest.raises(InputError, match=r"closed surface.*no boundary for a reservoir"):
        from_file(tmp_path / "sphere.msh")


@settings(max_examples=8)
@given(st.integers(0, len(TRIANGLE)), st.binary(min_size=1, max_size=4))
def test_a_damaged_mesh_is_read_or_refused(tmp_path_factory, place, damage):
    content = TRIANGLE[:place].encode() + damage + TRIANGLE[place + 1 :].encode()
    try:
        mesh = read(tmp_path_factory.mktemp("damaged"), "a.msh", content).mesh()
    except InputError as error:
        assert "a.msh" in str(error)
    else:
        assert volume(mesh) > 0


def test_only_a_geo_itself_is_ever_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "trace"}";\n'
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read(tmp_path, "script.msh", script + TRIANGLE)
    for name, text in {"a.msh": TRIANGLE, "a.geo": "r = 1;" + QUARTER_DISK}.items():
        (tmp_path / f"{name}.opt").write_text(script)
        read(tmp_path, name, text)
    assert not (tmp_path / "trace").exists()
    read(tmp_path, "b.geo", script + "r = 1;" + QUARTER_DISK)
    assert (tmp_path / "trace").exists()


@pytest.mark.parametrize("radius", [1e-9, 1e3])
def test_a_geo_gives_its_geometry_and_nothing_else(radius, tmp_path, capfd):
    (tmp_path / "shape.geo").write_text(QUARTER_DISK)
    text = f"""r = {radius}; Include "shape.geo";
        General.Terminal = 1; Printf("hello");
        Mesh.MeshSizeFactor = 0.1; Mesh.ElementOrder = 2; Mesh.RecombineAll = 1;
        Field[1] = MathEval; Field[1].F = "{radius / 100}"; Background Field = 1;
    """
    mesh = read(tmp_path, "a.geo", text).mesh()
    assert capfd.readouterr() == ("", "")
    assert len(mesh.cells) < 50
    assert volume(mesh) / radius**2 == approx(math.pi / 4, rel=1e-9)
    assert measure(mesh, "arc") / radius == measure(mesh, "7") / radius == approx(math.pi / 2)


@pytest.mark.parametrize("extrusion", ["", "Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;}"])
def test_a_geo_may_fix_its_own_cells(extrusion, tmp_path):
    text = f"r = 1; {QUARTER_DISK} Transfinite Curve{{1:3}} = 5; Recombine Surface{{1}};"
    domain = read(tmp_path, "a.geo", f"{text} {extrusion}\n")
    mesh = domain.mesh(0.2)
    assert mesh.diameters.max() <= 0.5
    assert volume(mesh) == approx(math.pi / 4, rel=1e-5)
    assert_conforming(mesh)


def test_a_geo_needs_no_final_line_break(tmp_path):
    (tmp_path / "shape.geo").write_text(QUARTER_DISK)
    text = 'r = 2; Include "shape.geo"; Physical Curve("a") = {1}; Physical Curve("b") = {1, 3};'
    assert measure(read(tmp_path, "a.geo", text).mesh(), "b") == approx(4)


def test_a_geo_keeps_only_its_physical_surfaces_at_their_saved_scale(tmp_path):
    text = """SetFactory("OpenCASCADE"); Mesh.ScalingFactor = 10;
        Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {5, 0, 0, 1}; Physical Surface(1) = {1};
    """
    mesh = read(tmp_path, "a.geo", text).mesh()
    assert (mesh.order, volume(mesh)) == (1, approx(100))


def test_a_spline_is_followed_to_the_accuracy_asked_for(tmp_path):
    # A uniform cubic B-spline, whose third derivative jumps inside the cells.
    heights = [1, 1.4, 0.7, 1.3, 0.8, 1.2, 1]
    text = 'SetFactory("OpenCASCADE");\n'
    text += "".join(f"Point({i + 1}) = {{{i}, {y}, 0}};\n" for i, y in enumerate(heights))
    text += """Point(8) = {6, -1, 0}; Point(9) = {0, -1, 0};
        BSpline(1) = {1:7}; Line(2) = {7, 8}; Line(3) = {8, 9}; Line(4) = {9, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
    """
    knots = [0, 0, 0, 0, 1, 2, 3, 4, 4, 4, 4]
    x, y = (BSpline(knots, values, 3) for values in (np.arange(7.0), heights))
    area = 6 + quad(lambda t: y(t) * x(t, 1), 0, 4, points=[1, 2, 3])[0]
    domain = read(tmp_path, "a.geo", text)
    for accuracy in (1e-4, 1e-8):
        mesh = domain.mesh(accuracy=accuracy)
        assert abs(volume(mesh) / area - 1) < mesh.geometry_error < accuracy
        assert_conforming(mesh)


def test_a_solid_geo_is_curved(tmp_path):
    text = 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};\n'
    mesh = read(tmp_path, "a.geo", text + 'Physical Surface("side") = {1};\n').mesh(accuracy=1e-4)
    assert mesh.order == 4
    assert abs(volume(mesh) / math.pi - 1) < mesh.geometry_error < 1e-4
    assert measure(mesh, "side") == approx(2 * math.pi, rel=1e-4)
    assert_conforming(mesh)
