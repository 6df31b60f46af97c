"""Currents, starts and media from case files: solved, scanned, stored, resumed and drawn."""

import json

import numpy as np
import pytest
from launch import command, in_process
from PIL import Image
from probing import at
from scipy.special import rel_entr

import ldf_fem as ldf

LINE = """
[model]
name = "ssep"
[domain]
shape = "interval"
[reservoirs]
left = 0.8
right = 0.2
"""
STEP = (
    LINE.replace('"interval"', '"interval"\nbounds = [-8, 8]')
    + """
[current]
region = "x > 0"
bias = 1
[start]
duration = 1
annealed = true
"""
)
CYLINDER = """
[model]
name = "ssep"
conductivity = [["where(x < 0.4, 1, 3)", 0], [0, 2]]
field = [0, "2*x"]
[domain]
shape = "rectangle"
periodic = ["y"]
[reservoirs]
left = 0.8
right = 0.2
[current]
bias = { right = 0.5, left = -0.5 }
"""


def run(verb, text, folder, *flags):
    (case := folder / "case.toml").write_text(text)
    done = in_process(verb, case, "--out", folder / "out", "--json", *flags)
    assert done.returncode == 0, done.stderr
    assert "was written" not in done.stderr
    return json.loads(done.stdout)


def same_fields(one, other, times):
    for t in times:
        for name in ("density", "momentum", "current"):
            ours, theirs = (getattr(r.solution.histories[0], name)(t) for r in (one, other))
            assert ours == pytest.approx(theirs, abs=1e-9)


def test_a_current_in_a_medium_is_stored_whole_and_drawn(tmp_path):
    numbers = run("solve", CYLINDER, tmp_path)
    assert numbers["generating_function"] == pytest.approx(0.8226069589 / 0.6, rel=1e-4)
    model = ldf.SSEP.with_conductivity([["where(x < 0.4, 1, 3)", 0], [0, 2]]).with_field([0, "2*x"])
    system = ldf.System(model, ldf.rectangle(periodic=["y"]), {"left": 0.8, "right": 0.2})
    direct = ldf.solve(system, ldf.Current(bias={"right": 0.5, "left": -0.5}))
    same_fields(ldf.load(tmp_path / "out"), direct, [0, -np.inf])
    assert Image.open(tmp_path / "out" / "overview.png").width > 800
    assert in_process("plot", tmp_path / "out").returncode == 0
    assert (
        "no history" in in_process("plot", tmp_path / "out", "--animate", tmp_path / "a.gif").stderr
    )


def test_a_start_from_a_file_is_stored_whole_and_animated(tmp_path):
    (tmp_path / "start.csv").write_text("x,rho\n-8,0.8\n0,0.8\n0,0.2\n8,0.2\n")
    numbers = run("solve", STEP + 'file = "start.csv"', tmp_path)
    assert numbers["generating_function"] == pytest.approx(0.4567402899, rel=1e-4)
    loaded = ldf.load(tmp_path / "out")
    loaded.save(tmp_path / "copy")
    same_fields(loaded, ldf.load(tmp_path / "copy"), [0, -0.3, -0.7, -1])
    assert loaded.case["start"]["file"] == "start.csv"
    x = np.linspace(-8, 8, 3201)[:-1] + 0.0025
    rho, given = at(loaded.start_profile(), x), 0.5 - 0.3 * np.sign(x)
    price = 0.005 * np.sum(rel_entr(rho, given) + rel_entr(1 - rho, 1 - given))
    assert loaded.action(-1) == pytest.approx(price, rel=1e-3)
    assert in_process("plot", tmp_path / "out", "--animate", tmp_path / "a.gif").returncode == 0
    assert Image.open(tmp_path / "a.gif").n_frames > 30


def test_a_start_resumes_from_its_checkpoint_on_two_ranks(tmp_path):
    text = (
        STEP.replace("bias = 1", "value = 0.6")
        + 'profile = "where(x < 0, 0.8, 0.2)"\n[solver]\ntolerance = 1e-6\n'
    )
    (case := tmp_path / "case.toml").write_text(text + "max_unknowns = 3500")
    assert in_process("solve", case, "--out", tmp_path / "out", "--no-plots").returncode == 3
    case.write_text(text)
    done = command(
        "solve", case, "--out", tmp_path / "out", "--no-plots", "--json", "--resume", ranks=2
    )
    assert "resuming" in done.stderr
    assert json.loads(done.stdout)["phi"] == pytest.approx(0.1448756, rel=1e-6)


def test_cumulants_and_a_scan(tmp_path):
    found = run("cumulants", LINE + '[current]\ncontact = "right"', tmp_path, "--order", "3")
    assert found["converged"]
    assert found["cumulants"] == pytest.approx(ldf.exact.current_cumulants(ldf.SSEP, 0.8, 0.2)[:3])
    assert len(found["error_estimate"]) == 3
    table = run(
        "scan", LINE + '[current]\ncontact = "right"\nvalue = 1.2', tmp_path, "--steps", "3"
    )
    assert table["value"] == pytest.approx([0.6, 0.8, 1, 1.2])
    assert (tmp_path / "out" / "scan.png").exists()


@pytest.mark.parametrize(
    ("verb", "more", "message"),
    [
        (
            "solve",
            '[current]\ncontact = "middle"\nbias = 1',
            "[current] the contact 'middle' is not",
        ),
        ("solve", '[current]\ncontact = "left"\nbias = 1\n[target]\nprofile = 0.5', "not both"),
        ("solve", "[target]\nprofile = 0.5\n[start]", "[start] lacks duration"),
        (
            "solve",
            "[target]\nprofile = 0.5\n[start]\nduration = -1",
            "[start] the start's duration",
        ),
        (
            "solve",
            "[target]\nprofile = 0.5\n[start]\nduration = 1\nprofile = 2",
            "[start] the start is 2",
        ),
        ("cumulants", "[target]\nprofile = 0.5", "not of a profile"),
    ],
)
def test_faults_name_their_table(verb, more, message, tmp_path):
    (case := tmp_path / "case.toml").write_text(LINE + more)
    done = in_process(verb, case, "--out", tmp_path / "out")
    assert done.returncode == 2
    assert message in done.stderr
