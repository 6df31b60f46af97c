"""Periodic sides: of shapes and of files, through refinement, ranks and storage."""

import numpy as np
import pytest
from probing import assert_generates, assert_honest, at

import ldf_fem as ldf
from ldf_fem.mesh import periodic
from ldf_fem.mesh.layers import sliced
from ldf_fem.mesh.refinement import refine

ENDS = {"left": 0.2, "right": 0.8}
WAVE = "rho_bar + 0.15*sin(pi*x)*sin(2*pi*y)"
SQUARE = """
Point(1)={0,0,0}; Point(2)={1,0,0}; Point(3)={1,1,0}; Point(4)={0,1,0};
Line(1)={1,2}; Line(2)={2,3}; Line(3)={3,4}; Line(4)={4,1};
Curve Loop(1)={1,2,3,4}; Plane Surface(1)={1};
Physical Curve("left")={4}; Physical Curve("right")={2}; Physical Surface("bulk")={1};
Periodic Curve{3}={-1} Translate{0,1,0};
"""
QUADRANT = """
Point(1)={0,0,0}; Point(2)={0.5,0,0}; Point(3)={1,0,0}; Point(4)={0,1,0}; Point(5)={0,0.5,0};
Line(1)={2,3}; Circle(2)={3,1,4}; Line(3)={5,4}; Circle(4)={5,1,2};
Curve Loop(1)={1,2,-3,4}; Plane Surface(1)={1};
Physical Curve("inner")={4}; Physical Curve("outer")={2}; Physical Surface("bulk")={1};
Periodic Curve{3}={1} Rotate{{0,0,1},{0,0,0},Pi/2};
"""


def cylinder(model=ldf.SSEP):
    return ldf.System(model, ldf.rectangle(periodic=["y"]), ENDS)


def from_script(text, folder):
    (folder / "domain.geo").write_text(text)
    return ldf.from_file(folder / "domain.geo")


@pytest.mark.parallel
def test_a_wave_round_a_cylinder_is_two_between_walls():
    system = ldf.System(
        ldf.SSEP, ldf.rectangle([[0, 1], [0, 2]], periodic=["y"]), {"left": 0.15, "right": 0.85}
    )
    result = ldf.solve(system, "rho_bar + 0.3*sin(pi*x)*cos(pi*(y - 0.3))", tolerance=1e-6)
    assert result.converged
    assert result.phi == pytest.approx(0.1131853, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("time_ranks", [None, 1])
def test_shifting_a_hole_across_the_seam_changes_nothing(time_ranks):
    holes = (
        f"where((x - 0.5)^2 + min(abs(y - {y}), 1 - abs(y - {y}))^2 < 0.04, 0.1, rho_bar)"
        for y in (0.5, 0.07)
    )
    inside, across = (ldf.solve(cylinder(), hole, time_ranks=time_ranks) for hole in holes)
    assert_honest(across, inside.phi, 2e-4)
    assert at(across.density(-0.01), [0.43], [0]) == pytest.approx(
        at(across.density(-0.01), [0.43], [1])
    )


def test_a_files_own_periodicity_is_the_shapes(tmp_path):
    result = ldf.solve(
        ldf.System(ldf.SSEP, from_script(SQUARE, tmp_path), ENDS), WAVE, tolerance=1e-5
    )
    assert_honest(result, ldf.solve(cylinder(), WAVE, tolerance=1e-7).phi, 1e-5)
    walled = ldf.solve(ldf.System(ldf.SSEP, ldf.rectangle(), ENDS), WAVE, tolerance=1e-5)
    assert abs(walled.phi / result.phi - 1) > 1e-3


def test_a_turned_sector_is_a_part_of_the_whole_ring(tmp_path):
    target, ends = (
        "rho_bar + 0.1*sin(4*atan2(y, x) + 1)*sin(2*pi*sqrt(x^2 + y^2))",
        {"inner": 0.2, "outer": 0.8},
    )
    sector, ring = (
        ldf.solve(ldf.System(ldf.SSEP, domain, ends), target, tolerance=1e-5)
        for domain in (from_script(QUADRANT, tmp_path), ldf.annulus(0.5, 1))
    )
    assert_honest(sector, ring.phi / 4, 2e-5)


def test_a_box_may_be_periodic_twice():
    system = ldf.System(ldf.SSEP, ldf.box(periodic=["y", "z"]), ENDS)
    assert_honest(ldf.solve(system, WAVE, tolerance=1e-3), ldf.solve(cylinder(), WAVE).phi, 1e-3)


@pytest.mark.parametrize("shape", [ldf.rectangle, ldf.box])
def test_twins_stay_twins_under_any_refinement(shape):
    mesh = shape(periodic=["x", "y"]).mesh()
    random = np.random.default_rng(0)
    for _ in range(3):
        mesh = refine(mesh, random.random(len(mesh.cells)) < 0.05)
        mesh = sliced(
            mesh, random.choice(mesh.cells[mesh.glued.any(axis=1)].ravel(), 2), np.array([0.1, 0.4])
        )[0]
    x = np.zeros((mesh.numbering(2).max() + 1, mesh.dimension))
    x[: len(mesh.vertices)] = mesh.vertices
    shifts = (x - x[periodic.masters(mesh, 2)])[: len(mesh.vertices)]
    assert shifts == pytest.approx(shifts.round(), abs=1e-12)
    assert mesh.volumes.sum() == pytest.approx(1)


def test_modes_come_in_pairs():
    assert ldf.modes(cylinder(), 4).eigenvalues == pytest.approx(
        np.pi**2 * np.array([1, 4, 5, 5]), rel=1e-6
    )


def test_a_field_round_the_cylinder_leaves_the_current_across_it_alone():
    result = ldf.solve(cylinder(ldf.SSEP.with_field([0, 5])), ldf.Current("left", bias=1))
    assert_generates(result, 0.8226069589, 1e-4)
    assert at(result.current(-np.inf), [0.5], [0.1], component=1) == pytest.approx(5 / 4, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("axes", "reservoirs", "message"),
    [
        (["x", "y"], {"all": 0.5}, "every side is periodic.* reservoir is still needed"),
        (["x"], ENDS, "'left' is a periodic side"),
        (["z"], ENDS, "some of the axes"),
    ],
)
def test_a_reservoir_is_still_needed(axes, reservoirs, message):
    with pytest.raises(ldf.InputError, match=message):
        ldf.System(ldf.SSEP, ldf.rectangle(periodic=axes), reservoirs)


def test_sides_of_different_lengths_are_refused(tmp_path):
    script = SQUARE.replace("{1,1,0}", "{1.5,1,0}").replace(" Translate{0,1,0}", "")
    with pytest.raises(ldf.InputError, match="periodicity cannot be honoured"):
        ldf.System(ldf.SSEP, from_script(script, tmp_path), ENDS)
