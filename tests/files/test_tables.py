import contextlib
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldf_fem.errors import InputError
from ldf_fem.files.tables import read_table
from ldf_fem.files.text import read_text

ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "profile.csv"


def table_of(path, text, dimension=1):
    path.write_text(text, encoding="utf-8")
    return read_table(path, dimension)


def at(*axes):
    return np.array([*axes, *[np.zeros(len(axes[0]))] * (3 - len(axes))])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_unicode_encodings_and_line_ends(path, encoding, mark):
    path.write_bytes(f"{mark}ρ in µm\r\n1\r2\n".encode(encoding))
    assert read_text(path) == "ρ in µm\n1\n2\n"


def test_a_legacy_code_page(path):
    path.write_bytes("x (µm)".encode("cp1252"))
    assert read_text(path) == "x (µm)"


def test_what_is_not_a_text_file(tmp_path):
    np.save(tmp_path / "rho.npy", np.arange(9.0))
    for name, message in [("rho.npy", "not a text file"), ("", "folder"), ("gone", "no such")]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "0 0.25\n1.5 0.75",
        "# rho x\n2.5e-01,0.0e+00\n7.5e-01,1.5e+00\n",
        "% density profile\n   0.0D+00   2.5D-01\n   1.5D+00   7.5D-01\n",
        "# Curve 0 of 1\n# x y type\n0 0.25 i\n1.5 0.75 i\n\n",
        '"RHO (1/nm)","X [nm]"\n"0,25","0"\n"0,75","1,5"\n',
        "sep=;\n2024 results;;\n;;\n;ρ;x / µm;\n;0,25;0;\n;;\n;0,75;1,5;\n",
        ",x,error,rho\n0,0,0.1,0.25\n1,1.5,0.1,0.75\n",
        "rho\tx\n(1/m)\t(m)\n0.25\t0\n0.75\t1.5\n",
        "rho,x\n-,m\n0.25,0\n0.75,1.5\n",
        "occupation, x\n0.25, 0 # left\n0.75, 1.5\n0.75, 1.5\n",
        "| x | y | rho |\n|---|---|---|\n| 0 | 0 | .25 |\n| 1.5 | 0 | .75 |\n",
    ],
)
def test_tables_as_programs_write_them(path, text):
    table = table_of(path, text)
    assert (table.points.tolist(), table.values.tolist()) == ([[0], [1.5]], [0.25, 0.75])


@given(
    rows=st.lists(st.tuples(*[st.integers(-999, 999)] * 2), min_size=2, unique_by=lambda r: r[0]),
    style=st.sampled_from([(",", "."), (", ", "."), *itertools.product(";\t |", ".,")]),
    title=st.sampled_from(["", "Density of run 7\n\n", "# rho against x, 2 columns\n"]),
    header=st.sampled_from([None, ("x", "rho"), ("RHO", "X"), ('"Density"', '"x (nm)"')]),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_every_style_gives_the_same_table(path, rows, style, title, header, encoding, newline):
    separator, mark = style
    step = -1 if header and header[0] != "x" else 1
    cells = [[str(n / 4).replace(".", mark) for n in row[::step]] for row in rows]
    lines = map(separator.join, [header or [], *cells])
    path.write_bytes((title + newline.join(lines)).encode(encoding))
    table = read_table(path, 1)
    assert np.array_equal(4 * np.column_stack([table.points, table.values]), sorted(rows))


@given(
    st.binary() | st.lists(st.sampled_from(b'0123.,;\t\n "#-exyrho')).map(bytes), st.integers(1, 3)
)
def test_any_file_is_a_table_or_an_input_error(path, data, dimension):
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_table(path, dimension).values).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,rho\n", "no rows"),
        ("x,rho\n0,\n1,2\n2,3", "line 2: a value is missing"),
        ("x,rho\n0,1\n,2\n2,3", "line 3: x is missing"),
        ("x,rho\nabc,1\n1,2\n2,3", "line 2: x is 'abc'"),
        ("0 oops\n1 2\n2 3", "line 1: rho is 'oops'"),
        ("0 1\n1 NaN\n2 3", "line 2: rho is 'NaN'"),
        ("0,1\n#N/A,2\n2,3", "line 2: x is '#N/A'"),
        ("0 1\n1 1e999", "line 2: a number is too large"),
        ("0,0,0,5\n1,0,0,7", "commas are decimal"),
        ("x,rho\n0,0,5\n1,0,7", "header has 2 columns"),
        ("0\t1\n1,500\t2", "thousands"),
        ("0;0,5\n1.500;2", "one decimal mark"),
        ("x,y,rho\n0,0,1\n1,1,2", "y varies"),
        ("rho,where\n0,1\n1,2", "unclear"),
        ("x,rho,rho\n0,1,2\n1,2,3", "twice"),
        ("0 1\n2 1\n1 1\n2 5", "lines 2 and 4"),
        ("0 1\n1 1\n1 2\n1 3\n2 5", "lines 2 and 4"),
        ("0,1\n0.5,0.2\n1.0,0.3", "line 1 may be a row"),
        ("0 1", "two different"),
    ],
)
def test_faults_are_named(path, text, message):
    with pytest.raises(InputError, match=f"profile.csv: .*{message}"):
        table_of(path, text)


@pytest.mark.parametrize("step", [1, -1])
def test_a_repeated_x_in_a_sorted_file_is_a_jump(path, step):
    table = table_of(path, "\n".join(["0 1", "1 2", "1 5", "2 7"][::step]))
    assert table(at([0.5, 1.5])).tolist() == [1.5, 6]


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-9, 1e3])
def test_linear_inside_and_refused_outside(path, dimension, unit):
    rng = np.random.default_rng(1)
    corners = list(itertools.product([0, 1], repeat=dimension))
    points, slope = np.vstack([corners, rng.random((30, dimension))]), rng.random(dimension)
    np.savetxt(path, np.column_stack([unit * (points + 5), points @ slope]))
    table = pickle.loads(pickle.dumps(read_table(path, dimension)))
    x = rng.random((3, 100))
    assert table(unit * (x + 5)) == pytest.approx(slope @ x[:dimension], abs=1e-11)
    assert table(np.full((3, 1), unit * 6.000001)) == pytest.approx(slope.sum(), rel=1e-5)
    assert table(np.empty((3, 0))).shape == (0,)
    with pytest.raises(InputError, match=r"profile\.csv does not cover the point"):
        table(np.full((3, 1), unit * 6.0001))


def test_a_grid_is_cut_alike_in_any_row_order_and_unit(path):
    rng = np.random.default_rng(2)
    rows = np.array([(i / 7, j / 7, rng.random()) for i in range(8) for j in range(8)])
    x, results = rng.random((3, 200)), []
    for unit in (1, 3e-9):
        np.savetxt(path, rng.permutation(rows) * [unit, unit, 1])
        results.append(read_table(path, 2)(unit * x))
    assert results[0] == pytest.approx(results[1])


def test_faults_of_scattered_points(path):
    with pytest.raises(InputError, match="on one line"):
        table_of(path, "0 0 1\n1 1 1\n2 2 1", 2)
    with pytest.raises(InputError, match="lines 2 and 4"):
        table_of(path, "0 0 1\n1 0 1\n0 1 1\n1 0 2", 2)
    with pytest.raises(InputError, match=r"point \(0.9, 0.9\)"):
        table_of(path, "0 0 1\n1 0 1\n0 1 1\n1 0 1", 2)(at([0.9], [0.9]))
