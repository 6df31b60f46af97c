"""Adaptive quadrature against exact integrals."""

import itertools
import math

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.special import xlogy

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import barycentric, basis, gauss_rule, lagrange
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.quadrature.adaptive import adapted_rule

LOW, STEP = 0.3, 0.4


def cube(dimension, divisions, warp=lambda x: x, order=1):
    vertices = np.array(list(np.ndindex(*dimension * [divisions + 1]))) / divisions
    strides = (divisions + 1) ** np.arange(dimension)[::-1]
    origins = np.array(list(np.ndindex(*dimension * [divisions]))) @ strides
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
    cells = np.vstack([origins[:, None] + path for path in paths])
    nodes = warp(barycentric(lagrange(dimension, order).points) @ vertices[cells])
    return SimplexMesh(cells, nodes, order, np.zeros_like(cells), {})


SQUARES = {
    "straight": cube(2, 4),
    "graded": cube(2, 4, lambda x: x**3),
    "curved": cube(2, 3, lambda x: x + 0.6 * x * (1 - x) * (x[..., ::-1] - 0.3), order=3),
}


def rule_for(mesh, *functions, tolerance, degree=10, **options):
    def integrand(cells, points, x):
        with np.errstate(divide="ignore"):
            return np.stack([function(x) for function in functions])

    cells = np.arange(len(mesh.cells))
    return adapted_rule(mesh, cells, integrand, degree=degree, tolerance=tolerance, **options)


def assert_honest(rule, exact, tolerance=None):
    assert np.all(np.abs(rule.values @ rule.weights - exact) <= rule.errors)
    if tolerance is not None:
        assert np.all(rule.errors <= tolerance * (np.abs(rule.values) @ rule.weights))


def radial(center, shape, slope=0.0):
    """A slope along x plus a falling function of the distance from a point, and its enclosure."""

    def profile(x):
        return LOW + slope * x[:, 0] + shape(np.linalg.norm(x - center, axis=1))

    def enclosure(cells, low, high):
        near = np.linalg.norm(np.clip(center, low, high) - center, axis=1)
        far = np.linalg.norm(np.maximum(center - low, high - center), axis=1)
        return LOW + slope * low[:, 0] + shape(far), LOW + slope * high[:, 0] + shape(near)

    return profile, enclosure


def ball(center, radius, slope=0.0):
    return radial(center, lambda r: STEP * (r < radius), slope)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_smooth_profile_keeps_one_gauss_rule_a_cell(dimension):
    mesh = cube(dimension, 3)
    rule = rule_for(mesh, lambda x: np.exp(x[:, 0]), tolerance=1e-6)
    assert_honest(rule, math.e - 1, 1e-6)
    assert len(rule.weights) == len(mesh.cells) * len(gauss_rule(dimension, 10)[1])


def test_an_enclosure_that_overestimates_costs_a_smooth_profile_little():
    samples = []

    def profile(x):
        samples.append(len(x))
        return 1 + np.sin(3 * x[:, 0]) * np.cos(np.pi * x[:, 1])

    def enclosure(cells, low, high):
        x, reach = (low + high) / 2, 4 * (high - low).sum(axis=1)
        middle = 1 + np.sin(3 * x[:, 0]) * np.cos(np.pi * x[:, 1])
        return middle - reach, middle + reach

    rule = rule_for(cube(2, 4), profile, tolerance=1e-6, degree=12, enclosure=enclosure)
    assert_honest(rule, 1, 1e-6)
    assert sum(samples) < 20_000


@pytest.mark.parametrize("name", SQUARES)
def test_the_rule_describes_its_own_points(name):
    mesh, (profile, _) = SQUARES[name], ball([0.45, 0.5], 0.3)
    rule = rule_for(mesh, profile, tolerance=1e-7)
    assert np.all(np.diff(rule.cells) >= 0)
    assert np.all(rule.weights > 0)
    assert np.all(barycentric(rule.points) >= 0)
    np.testing.assert_allclose(rule.x, mesh.positions(rule.cells, rule.points), atol=1e-14)
    np.testing.assert_array_equal(rule.values[0], profile(rule.x))


def test_only_the_given_cells_are_covered():
    def integrand(cells, points, x):
        return np.stack([cells, x[:, 0]])

    some, none = (
        adapted_rule(cube(1, 4), np.array(cells), integrand, degree=8, tolerance=1e-9)
        for cells in ([3, 1], [])
    )
    assert_honest(some, [1, 5 / 16], 1e-9)
    assert none.values.shape == (2, 0)
    assert_honest(none, [0, 0], 0.0)


def test_moments_are_right_where_the_integral_cancels_by_symmetry():
    rule = rule_for(cube(1, 1), lambda x: np.sign(x[:, 0] - 0.5), tolerance=1e-10, degree=12)
    points, weights = gauss_rule(1, 4)
    exact = weights @ (basis(4, 0.5 + points / 2) - basis(4, points / 2)) / 2
    moments = (rule.weights * rule.values[0]) @ basis(4, rule.points)
    np.testing.assert_allclose(moments, exact, atol=1e-10, rtol=0)


def test_moments_of_a_disk():
    rule = rule_for(cube(2, 2), ball([0.45, 0.55], 0.3)[0], tolerance=1e-8, degree=12)
    moment = (rule.values[0] - LOW) * ((rule.x - [0.45, 0.55]) ** 2).sum(axis=1) ** 2
    assert abs(moment @ rule.weights - STEP * np.pi * 0.3**6 / 3) < rule.errors[0]


@pytest.mark.parametrize("seed", range(10))
def test_jumps_kinks_and_fronts_on_a_line(seed):
    at = np.random.default_rng(seed).uniform(0.1, 0.9)
    for profile, exact in [
        (lambda x: LOW + STEP * (x[:, 0] < at), LOW + STEP * at),
        (lambda x: np.abs(x[:, 0] - at), (at**2 + (1 - at) ** 2) / 2),
        (lambda x: 1 + np.tanh(1e6 * (x[:, 0] - at)), 2 * (1 - at)),
    ]:
        assert_honest(rule_for(cube(1, 5), profile, tolerance=1e-11), exact, 1e-11)


def test_a_table_with_a_thousand_knots():
    rng = np.random.default_rng(0)
    knots, values = np.r_[0, np.sort(rng.random(1000)), 1], rng.random(1002)
    rule = rule_for(cube(1, 8), lambda x: np.interp(x[:, 0], knots, values), tolerance=1e-11)
    assert_honest(rule, np.trapezoid(values, knots), 1e-11)


def test_scattered_data():
    corners = list(np.ndindex(2, 2))
    points = np.vstack([np.random.default_rng(0).uniform(0.1, 0.9, (20, 2)), corners])
    values = 1 + 0.1 * np.sin(3 * points).prod(axis=1)
    table = LinearNDInterpolator(points, values)
    triangles = table.tri.simplices
    areas = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) / 2
    rule = rule_for(cube(2, 4), table, tolerance=1e-6)
    assert_honest(rule, areas @ values[triangles].mean(axis=1), 1e-6)


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.parametrize("seed", range(3))
def test_disks(name, seed):
    rng = np.random.default_rng(seed)
    radius = rng.uniform(0.05, 0.4)
    profile, enclosure = ball(rng.uniform(radius, 1 - radius, 2), radius)
    rule = rule_for(
        SQUARES[name],
        profile,
        lambda x: xlogy(profile(x), profile(x)),
        tolerance=1e-8,
        enclosure=enclosure if seed else None,
    )
    levels, area = np.array([LOW, LOW + STEP]), np.pi * radius**2
    assert_honest(rule, np.stack([levels, xlogy(levels, levels)]) @ [1 - area, area], 1e-8)


@pytest.mark.parametrize("depth", [1e-3, 1e-4, 1e-5])
def test_an_arc_that_barely_crosses_a_mesh_line(depth):
    profile, enclosure = ball([0.3937, 0.3 + depth], 0.2)
    rule = rule_for(cube(2, 4), profile, tolerance=1e-9, enclosure=enclosure)
    assert_honest(rule, LOW + STEP * np.pi * 0.04, 1e-9)


@pytest.mark.parametrize(
    ("left", "right"), [(0, 1), (0.25, 0.2501), *np.random.default_rng(0).random((4, 2))]
)
def test_straight_jumps(left, right):
    def profile(x):
        return LOW + STEP * (x[:, 1] < left + (right - left) * x[:, 0])

    rule = rule_for(cube(2, 4), profile, tolerance=1e-9)
    assert_honest(rule, LOW + STEP * (left + right) / 2, 1e-9)


def test_a_jump_along_mesh_lines_costs_nothing():
    rule = rule_for(cube(2, 3), lambda x: LOW + STEP * (x[:, 0] < 1 / 3), tolerance=1e-11)
    assert_honest(rule, LOW + STEP / 3, 1e-11)
    assert len(rule.weights) == 18 * len(gauss_rule(2, 10)[1])


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4])
def test_a_square_patch(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def profile(x):
        return LOW + STEP * (np.abs((x - 0.47) @ turn).max(axis=1) < 0.21)

    assert_honest(rule_for(cube(2, 4), profile, tolerance=1e-8), LOW + STEP * 0.42**2, 1e-8)


def test_a_half_space():
    rule = rule_for(cube(3, 2), lambda x: LOW + STEP * (x @ [-0.27, -0.1, 1] < 0.3), tolerance=1e-7)
    assert_honest(rule, LOW + STEP * 0.485, 1e-7)


def test_a_ball():
    rule = rule_for(cube(3, 2), ball([0.47, 0.52, 0.5], 0.3)[0], tolerance=1e-4)
    assert_honest(rule, LOW + STEP * 4 / 3 * np.pi * 0.3**3, 1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_the_enclosure_finds_narrow_features(dimension, seed):
    rng = np.random.default_rng(seed)
    center, width = rng.uniform(0.1, 0.9, dimension), 10 ** rng.uniform(-6 / dimension, -2)
    for (profile, enclosure), volume in [
        (ball(center, width, slope=0.4), {1: 2, 2: np.pi}[dimension]),
        (
            radial(center, lambda r: STEP * np.exp(-((r / width) ** 2)), 0.4),
            np.pi ** (dimension / 2),
        ),
    ]:
        rule = rule_for(cube(dimension, 3), profile, tolerance=1e-9, enclosure=enclosure)
        assert_honest(rule, LOW + 0.2 + STEP * volume * width**dimension, 1e-9)


def test_dense_sampling_stands_in_for_an_enclosure_without_bounds():
    profile, _ = ball([0.4123], 2e-4)
    rule = rule_for(cube(1, 3), profile, tolerance=1e-9, enclosure=lambda *boxes: None)
    assert_honest(rule, LOW + STEP * 4e-4, 1e-9)


@pytest.mark.parametrize(("length", "density"), [(1e-9, 1e27), (1e3, 1e-12)])
def test_units_do_not_matter(length, density):
    profile, enclosure = ball(length * np.array([0.41, 0.77]), length * 1e-3)
    rule = rule_for(
        cube(2, 3, lambda x: length * x),
        lambda x: density * profile(x),
        tolerance=1e-9,
        enclosure=lambda *boxes: density * np.array(enclosure(*boxes)),
    )
    assert_honest(rule, density * length**2 * (LOW + STEP * np.pi * 1e-6), 1e-9)


@pytest.mark.parametrize("max_points", [0, 2_000, 20_000])
def test_errors_stay_honest_when_the_budget_ends(max_points):
    tall, enclosure = radial([0.41, 0.77], lambda r: 1e6 * (r < 1e-3))
    options = {"tolerance": 1e-10, "max_points": max_points}
    for rule, exact in [
        (rule_for(cube(2, 2), tall, enclosure=enclosure, **options), LOW + np.pi),
        (rule_for(cube(2, 2), lambda x: np.sin(999 * x[:, 0]), **options), (1 - np.cos(999)) / 999),
    ]:
        assert_honest(rule, exact)
        assert len(rule.weights) < 1_000 + 1.5 * max_points


def test_noise_and_zero_are_not_refined():
    noise = np.random.default_rng(0).normal
    functions = lambda x: x[:, 0], lambda x: noise(0, 1e-16, len(x)), lambda x: 0 * x[:, 0]
    rule = rule_for(cube(2, 2), *functions, tolerance=1e-11, floors=np.array([0, 1e-16, 0]))
    assert_honest(rule, [0.5, 0, 0])
    assert len(rule.weights) == 8 * len(gauss_rule(2, 10)[1])


@pytest.mark.parametrize(("offset", "reached"), [(0.0, 1e-9), (0.5, 1e-5)])
def test_a_logarithm_where_the_profile_touches_zero(offset, reached):
    def profile(x):
        return (x[:, 0] - 0.5) ** 2 + offset - offset

    rule = rule_for(cube(1, 3), profile, lambda x: -np.log(profile(x)), tolerance=1e-9, degree=12)
    assert_honest(rule, [1 / 12, 2 + 2 * np.log(2)], reached)


def test_a_void_has_an_infinite_error():
    def profile(x):
        return 1.0 * (np.linalg.norm(x - 0.4, axis=1) > 0.02)

    rule = rule_for(cube(2, 2), profile, lambda x: -np.log(profile(x)), tolerance=1e-9)
    assert abs(rule.values[0] @ rule.weights - (1 - np.pi * 0.02**2)) <= rule.errors[0] < np.inf
    assert rule.errors[1] == np.inf


@pytest.mark.parametrize("tolerance", [0, -1e-6, np.nan])
def test_a_senseless_tolerance_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        rule_for(cube(1, 1), lambda x: x[:, 0], tolerance=tolerance)
