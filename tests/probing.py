"""Reading values out of results, whatever the number of ranks."""

import numpy as np
import pytest

from ldf_fem.domain.gathering import field_of


def at(function, *axes, component=0):
    """A Function's values at the points with these coordinates."""
    return field_of(function, component)(np.array(np.broadcast_arrays(*axes), dtype=float))


def assert_honest(result, exact, tolerance):
    """Converged, within the tolerance, and within its own estimate; `exact` may be rounded."""
    assert result.converged, result.reason
    assert result.error_estimate <= tolerance * result.phi
    assert abs(result.phi - exact) <= min(tolerance * exact, result.error_estimate + 1e-8)


def assert_generates(result, exact, tolerance):
    """The same for the generating function of a bias, whose scale may be φ's."""
    scale = max(abs(exact), result.phi)
    assert result.converged, result.reason
    assert result.error_estimate <= tolerance * scale
    assert abs(result.generating_function - exact) <= result.error_estimate + 1e-10
    assert result.slope * result.observable_value - result.phi == pytest.approx(
        exact, abs=tolerance * scale
    )
