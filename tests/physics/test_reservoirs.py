"""Reservoirs and contacts that are given by formulas with jumps and narrow features."""

import numpy as np
import pytest
from probing import assert_generates

import ldf_fem as ldf

SPOT = "1 + 3*(abs(y - 0.4321) < 5e-4)"


def free_square(left):
    return ldf.System(ldf.FREE, ldf.rectangle(), {"left": left, "right": 1})


@pytest.mark.parallel
@pytest.mark.parametrize(("left", "mean"), [(SPOT, 1.003), ("where(y < 0.37, 3, 1)", 1.74)])
def test_free_particles_feel_the_mean_density_of_a_side(left, mean):
    result = ldf.solve(free_square(left), ldf.Current("right", bias=1))
    assert_generates(result, mean * np.expm1(1) + np.expm1(-1), 1e-4)


def test_a_spot_between_all_samples_is_held_to_the_range():
    with pytest.raises(ldf.InputError, match=r"'left' is 4 at \(x = 0, y = 0\.43"):
        ldf.System(ldf.SSEP, ldf.rectangle(), {"left": "0.5 + 3.5*(abs(y - 0.4321) < 1e-6)"})


def test_what_the_nodes_miss_is_not_taken_for_equilibrium():
    system = free_square(lambda x: 1 + 100 * (abs(x[1] - 0.4321) < 5e-3))
    for limit in ({"max_seconds": 1e-3}, {"max_unknowns": 5000}):
        assert not ldf.solve(system, 1, **limit).converged
    assert not ldf.cumulants(system, ldf.Current("right"), 1, max_unknowns=300).converged


def test_a_tiny_part_of_a_contact_is_kept():
    contact = "(x == 1)*((abs(y - 0.8321) < 5e-6) + (y < 0.1))"
    mesh = ldf.rectangle().with_boundaries({"contact": contact}).mesh()
    ends = mesh.vertices[mesh.facet_vertices(*np.nonzero(mesh.boundary("contact")))]
    assert np.ptp(ends[..., 1], axis=1).sum() == pytest.approx(0.1 + 1e-5, abs=1e-10)
    with pytest.raises(ldf.InputError, match="cannot follow"):
        ldf.box().with_boundaries(
            {"contact": "(x == 0) + (x == 1)*((y - 0.43)^2 + (z - 0.2)^2 < 1e-6)"}
        )


def test_a_faint_spot_shows_in_the_mean_current():
    system = free_square("1 + 0.1*exp(-((y - 0.37)/0.002)^2)")
    found = ldf.cumulants(system, ldf.Current("right"), 1, tolerance=1e-2)
    assert found.converged
    assert abs(found.cumulants[0] - 2e-4 * np.sqrt(np.pi)) <= found.error_estimate[0] < 3e-5
