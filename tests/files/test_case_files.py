import contextlib
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.cli.template import TEMPLATE
from ldf_fem.files.case import read_case
from ldf_fem.files.case_keys import read_tables

TABLES = {
    "model": 'name = "ssep"',
    "domain": 'shape = "interval"',
    "reservoirs": "left = 0.1\nright = 0.9",
    "target": 'profile = "rho_bar + 0.1*sin(pi*x)"',
}
SEGMENT = 'Point(1) = {0,0,0}; Point(2) = {%d,0,0}; Line(1) = {1,2}; Physical Point("a") = {1};\n'


def text_of(**changes):
    tables = TABLES | changes
    return "".join(f"[{name}]\n{body}\n" for name, body in tables.items() if body is not None)


@pytest.fixture
def read(tmp_path):
    def read(**changes):
        (tmp_path / "case.toml").write_text(text_of(**changes))
        return read_case(tmp_path / "case.toml")

    return read


def test_a_custom_model_and_every_option(read):
    case = read(
        model='D = 2\nsigma = "1 + rho^2"\nfield = [3.0]',
        solver="tolerance = 1e-5\nmodes = 2\nsearch = false\nmax_unknowns = 1e5\nmax_memory = 2",
        discretization="degree = 3\nmesh_size = 0.5\ntime_intervals = 4\ntime_degree = 2",
    )
    assert case.system.model == ldf.Model(2, "1 + rho^2", range=(-math.inf, math.inf), field=3)
    grid = ldf.Discretization(degree=3, mesh_size=0.5, time_intervals=4, time_degree=2)
    method = {"tolerance": 1e-5, "modes": 2, "search": False, "discretization": grid}
    assert case.options == method | {"max_unknowns": 100_000, "max_memory": 2}


def test_an_empty_discretization_is_absent(read):
    assert read(discretization="", solver="").options == {}


@pytest.mark.parametrize(
    ("domain", "boundary", "volume"),
    [
        ('shape = "Interval"\nbounds = [[1, 4]]', "left", 3),
        ('shape = "RECTANGLE"\nbounds = [[0, 2], [0, 3]]', "top", 6),
        ('shape = "box"', "front", 1),
        ('shape = "disk"\nradius = 2\ncenter = [1, 1]', "outer", 4 * math.pi),
        ('shape = "annulus"\ninner_radius = 1\nouter_radius = 2', "inner", 3 * math.pi),
        ('shape = "polygon"\nvertices = [[0, 0], [2, 0], [0, 2]]', "edge3", 2),
    ],
)
def test_shapes(read, domain, boundary, volume):
    case = read(domain=domain, reservoirs=f"{boundary} = 0.5")
    assert case.system.domain.mesh().volumes.sum() == pytest.approx(volume, rel=0.11)


def test_the_other_kinds_of_target(read):
    assert read(target="modes = [0.1, -0.2]").target == ldf.ModeSum([0.1, -0.2])
    observable = read(target=None, observable='weight = "x"\nvalue = 0.3').target
    assert observable == ldf.Observable("x", 0.3)


def test_files_are_found_beside_the_case(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/rho.csv").write_text("x,rho\n0,0.1\n2,0.5\n")
    (tmp_path / "line.geo").write_text(SEGMENT % 2 + "Physical Line(9) = {1};\n")
    case = read(domain='file = "line.geo"', reservoirs="a = 0.1", target='file = "data/rho.csv"')
    assert case.system.domain.mesh().extent == pytest.approx(2)
    assert case.target(np.array([[1.0], [0], [0]])) == pytest.approx([0.3])
    assert list(case.inputs) == ["case.toml", "line.geo", "data/rho.csv"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_case_saved_on_windows(tmp_path, encoding):
    text = text_of(model='name = "SSEP"  # ρ').replace("\n", "\r\n")
    (tmp_path / "case.toml").write_bytes(text.encode(encoding))
    assert read_case(tmp_path / "case.toml").system.model == ldf.SSEP


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solvers": "a = 1"}, r"unknown table \[solvers\] \(did you mean solver\?\).*observable"),
        ({"solver": "tolerence = 1"}, r"\[solver\].*'tolerence' \(did you mean tolerance.*search"),
        ({"solver": "degree = 2"}, r"'degree', which belongs under \[discretization\]"),
        ({"solver": 'tolerance = "tight"'}, r"\[solver\] tolerance must be a number"),
        ({"solver": "tolerance = nan"}, r"\[solver\] tolerance holds nan"),
        ({"solver": "tolerance = 2"}, r"\[solver\] tolerance .* below 1"),
        ({"solver": "tolerance = 0,1"}, r"line 11.*write decimals"),
        ({"solver": "modes = true"}, r"\[solver\] modes must be a whole number"),
        ({"solver": "modes = 0"}, r"\[solver\] modes must be a whole number above 0"),
        ({"solver": "max_memory = " + "9" * 400}, r"\[solver\] max_memory .* too large"),
        ({"discretization": "degree = 11"}, r"\[discretization\] degree .* 1 to 10"),
        ({"model": 'name =\xa0"ssep"'}, r"line 2.*no-break"),
        ({"model": None}, r"\[model\] is missing"),
        ({"model": "name = ssep"}, r"line 2.*need quotes"),
        ({"model": 'name = "asep"'}, r"\[model\] name: .*'asep'.*ssep, kmp, free"),
        ({"model": 'name = "kmp"\nD = 2'}, r"\[model\] name cannot go with D"),
        ({"model": "D = 1"}, r"\[model\] lacks sigma"),
        ({"model": 'D = 1\nsigma = "rho"'}, r"\[model\] sigma = rho must be positive"),
        ({"model": 'name = "kmp"\nfield = [1, 2]'}, r"\[model\] field: .*1d"),
        ({"domain": 'shape = "disc"'}, r"\[domain\] shape: .*did you mean disk"),
        ({"domain": 'shape = "interval"\nradius = 1'}, r"\[domain\] radius is not .*: bounds"),
        ({"domain": 'shape = "annulus"'}, r"\[domain\] .* needs inner_radius and outer_radius"),
        ({"domain": 'shape = "interval"\nbounds = [[0, nan]]'}, r"\[domain\] bounds holds nan"),
        ({"domain": 'shape = "disk"\nfile = "a.msh"'}, r"\[domain\] file cannot go with shape"),
        ({"domain": 'file = "gone.msh"'}, r"\[domain\] file: .*gone.msh"),
        ({"reservoirs": ""}, r"\[reservoirs\] is missing or empty"),
        ({"reservoirs": "top = 0.5"}, r"\[reservoirs\] unknown boundary 'top'.*left"),
        ({"reservoirs": "left = 1.5"}, r"\[reservoirs\] reservoir 'left' is 1.5.*outside"),
        ({"reservoirs": "left = [0.5]"}, r"\[reservoirs\] left must be a number, or a formula"),
        ({"target": None}, r"give \[target\].*or else \[observable\]"),
        ({"observable": "weight = 1\nvalue = 1"}, r"\[target\] or \[observable\], not both"),
        ({"target": None, "observable": "value = 1"}, r"\[observable\] lacks weight"),
        ({"target": "profile = 1\nmodes = [1]"}, r"\[target\] .* not profile and modes"),
        ({"target": 'profile = "y"'}, r"\[target\] profile: unknown name 'y'"),
        ({"target": 'modes = ["a"]'}, r"\[target\] modes: .* finite number"),
        ({"target": 'file = "gone.csv"'}, r"\[target\] file: .*gone.csv: no such file"),
    ],
)
def test_a_refusal_names_the_file_the_key_and_the_cause(read, changes, message):
    with pytest.raises(ldf.InputError, match=r"case\.toml: .*" + message):
        read(**changes)


@pytest.mark.parallel
def test_only_rank_0_needs_the_files_and_every_rank_raises(tmp_path):
    if MPI.COMM_WORLD.rank == 0:
        (tmp_path / "case.toml").write_text(text_of(target='file = "rho.csv"'))
    with pytest.raises(ldf.InputError, match=r"rho\.csv: no such file"):
        read_case(tmp_path / "case.toml")


def test_the_fingerprint_follows_the_problem_and_not_its_spelling(read, tmp_path):
    plain = read().fingerprint()
    respelled = read(
        model='name = "SSEP"  # a comment',
        reservoirs="right = 0.90\nleft = 1e-1",
        solver="max_unknowns = 10",
    )
    assert respelled.fingerprint() == plain
    prints = [plain, read(solver="tolerance = 1e-5").fingerprint()]
    for number in (1, 2):
        (tmp_path / "rho.csv").write_text(f"0 0.1\n0.5 0.5\n0.5001 0.{number}\n0.5002 0.5\n1 0.9\n")
        prints.append(read(target='file = "rho.csv"').fingerprint())
        (tmp_path / "part.geo").write_text(SEGMENT % number)
        (tmp_path / "line.geo").write_text('Include "part.geo";\nPhysical Line(9) = {1};\n')
        prints.append(read(domain='file = "line.geo"', reservoirs="a = 0.1").fingerprint())
    assert len(set(prints)) == len(prints)


def test_every_key_that_the_template_suggests_exists():
    uncommented = re.sub(r"^# (?=\w+ = |\[\w+\])", "", TEMPLATE, flags=re.MULTILINE)
    assert set(read_tables(uncommented)) == {
        *TABLES,
        "boundaries",
        "observable",
        "current",
        "start",
        "solver",
        "discretization",
    }


VALUES = st.recursive(
    st.sampled_from(["0", "-1", "0.5", "1e308", "inf", "true", '""', '"x"', "1979-05-27", "{a=1}"]),
    lambda inner: st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]"),
    max_leaves=4,
)
OPENINGS = [
    ("model", 'name = "ssep"\nfield'),
    ("model", "D = 1\nsigma = 1\nrange"),
    ("model", "D = 1\nsigma"),
    ("domain", 'shape = "interval"\nbounds'),
    ("domain", 'shape = "polygon"\nvertices'),
    ("domain", "file"),
    ("reservoirs", "left"),
    *[("target", key) for key in ("profile", "modes", "file")],
    *[("solver", key) for key in ("tolerance", "modes", "max_memory", "time_ranks")],
    ("discretization", "mesh_size"),
]


@settings(max_examples=150)
@given(st.sampled_from(OPENINGS), VALUES)
def test_any_value_is_read_or_refused(tmp_path_factory, opening, value):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(text_of(**{opening[0]: f"{opening[1]} = {value}"}))
    with contextlib.suppress(ldf.InputError):
        read_case(path)


@given(st.integers(0, len(TEMPLATE)), st.text(max_size=5))
def test_any_slip_of_the_keyboard_is_read_or_refused(place, slip):
    with contextlib.suppress(ldf.InputError):
        read_tables(TEMPLATE[:place] + slip + TEMPLATE[place + 1 :])


@pytest.mark.parametrize(
    ("subject", "key"), [("reservoirs", r"\[reservoirs\]"), (None, r"\[target\] profile:")]
)
def test_the_key_at_fault_does_not_depend_on_the_wording(read, subject, key):
    with pytest.raises(ldf.InputError, match=f"{key} mesh_size"), read().explained():
        raise ldf.InputError("mesh_size and gmsh", subject=subject)
