import contextlib
import math

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from ldf_fem.errors import InputError
from ldf_fem.formula import from_ufl, parse
from ldf_fem.formula.parser import MAX_DEPTH, MAX_LENGTH

UNARY = ["abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh"]
UNARY += ["tanh", "erf", "-"]
INFIX = ["+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!="]


def compounds(parts):
    return st.one_of(
        st.builds("{}({})".format, st.sampled_from(UNARY), parts),
        st.builds("({} {} {})".format, parts, st.sampled_from(INFIX), parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "atan2"]), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


atoms = st.sampled_from(["x", "y", "x", "y", "0", "1", "2", "3", "0.5", "(-1)", "(-2)", "1e3"])
formulas = st.recursive(atoms, compounds, max_leaves=6)


def value(text, x=3.0):
    return float(parse(text, ["x"]).evaluate({"x": np.array(x)}))


@pytest.fixture(scope="module")
def square():
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x**2", 512),
        ("2^-x*4", 0.5),
        ("1 - x - 2 - x + 1", -6),
        ("18/x/2*x", 9),
        ("-x*x + 2*x*x", 9),
        ("2 < x < 4", 1),
        ("4 > x > 2 > x", 0),
        ("5*(x >= 3) + (x != 3)", 5),
        ("where(x > 5, log(-x), .5e1)", 5),
        ("min(7, x, 4) +\n max(x, 4)", 7),
        ("atan2(x, 0)", math.pi / 2),
        ("9^9^9^9", math.inf),
        ("+".join(["x"] * 5000), 15000),
        (2.5, 2.5),
    ],
    ids=lambda item: str(item)[:30],
)
def test_formulas_read_as_in_mathematics(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("rho", "unknown name 'rho'.*Valid names: x, pi"),
        ("2x", r"write products with \*"),
        ("ln(x)", "write log"),
        ("1 − x", "write -"),
        ("0,5", "point for decimals"),
        ("sin x", r"write sin\(...\)"),
        ("atan2(x)", "takes 2 arguments"),
        ("(x", r"expected '\)'"),
        ("x +", "found the end"),
        (" ", "empty"),
        ("1e999", "too large"),
        ("open('notes.txt')", "unknown name 'open'"),
        (math.nan, "finite"),
        (True, "a number or a formula"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x^" * 5000 + "x", "nested"),
        ("x/" * 5000 + "x", "nested"),
        ("(0<" * 24 + "x" + "<1)" * 24, "operations"),
        ("x+" * MAX_LENGTH + "x", "limit"),
    ],
    ids=lambda item: str(item)[:30],
)
def test_mistakes_are_named(source, message):
    with pytest.raises(InputError, match=message):
        parse(source, ["x"])


@given(st.lists(st.sampled_from([*UNARY, *INFIX, *"(),x1.e_ \n\0'[−²٣ρ"])).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    with contextlib.suppress(InputError):
        value(text)


@given(st.lists(st.tuples(st.sampled_from("+-*/"), st.integers(1, 9)), max_size=12))
def test_precedence_agrees_with_a_running_total(steps):
    terms = [3.0]
    for sign, n in steps:
        if sign in "+-":
            terms.append(n if sign == "+" else -n)
        else:
            terms[-1] *= n if sign == "*" else 1 / n
    text = "x" + "".join(f"{sign}{n}" for sign, n in steps)
    assert value(text) == pytest.approx(sum(terms), abs=1e-9)


def test_values_take_the_shape_of_all_variables():
    formula = parse("2*x", ["x", "y"])
    assert formula.variables == {"x"}
    assert formula.evaluate({"x": np.ones(3), "y": np.ones((2, 1))}).shape == (2, 3)


@pytest.mark.filterwarnings("error")
def test_undefined_values_do_not_choose_a_branch():
    assert math.isnan(value("where(sqrt(-x) > 1, 1, 2)"))


@pytest.mark.filterwarnings("error")
@settings(max_examples=250)
@given(formulas)
def test_bounds_enclose_the_values(text):
    rng = np.random.default_rng(0)
    ends = np.sort(rng.choice([-800, -7, -2, -1, -0.3, 0, 0.5, 1, 1.6, 2, 3, 800], (2, 2, 300)), 1)
    formula = parse(text, "xy")
    low, high = formula.bounds({"x": tuple(ends[0]), "y": tuple(ends[1])})
    fractions = rng.choice([0, 1, 0.5, *rng.random(9)], (2, 40, 300))
    left, right = ends[:, :1], ends[:, 1:]
    x, y = np.clip(left + fractions * (right - left), left, right)
    values = formula.evaluate({"x": x, "y": y})
    assert np.all(np.isnan(values) | ((low <= values) & (values <= high)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", (0, 4)),
        ("-3*x*x", (-12, 0)),
        ("x^3", (-1, 8)),
        ("cos(x)", (math.cos(2), 1)),
        ("-2 < x < 3", (1, 1)),
        ("where(x > 5, 1/x, 7)", (7, 7)),
        ("exp(-1e12*(x - 0.3)^2)", (0, 1)),
        ("1/x", (-math.inf, math.inf)),
    ],
)
def test_bounds_are_tight(text, expected):
    bounds = parse(text, "x").bounds({"x": (np.array(-1.0), np.array(2.0))})
    assert tuple(map(float, bounds)) == pytest.approx(expected)


@given(formulas)
def test_a_formula_survives_the_trip_through_ufl(square, text):
    formula, (x, y) = parse(text, "xy"), ufl.SpatialCoordinate(square)
    points = {"x": np.array([0.37, 1.7]), "y": np.array([0.81, -0.6])}
    numbers = []

    def constant(number):
        numbers.append(number)
        return dolfinx.fem.Constant(square, number)

    expression = formula.to_ufl({"x": x, "y": y}, constant)
    if np.isfinite(numbers).all():
        expected = formula.evaluate(points)
        defined = np.isfinite(expected)
        copy = parse(from_ufl(expression, None).text, "xy")
        assert copy.evaluate(points)[defined] == pytest.approx(expected[defined])


def test_numbers_are_folded_and_small_exponents_stay_literal(square):
    numbers = []
    parse("2*pi*x^2 + x^0.5 - 7", "x").to_ufl(
        {"x": ufl.SpatialCoordinate(square)[0]}, lambda number: numbers.append(number) or number
    )
    assert numbers == [2 * math.pi, 0.5, -7]


def test_second_derivatives_compile_and_match_differences(square):
    text = "+".join(f"{name}(u)" for name in UNARY) + "+ atan2(u, 2) + 2^u + u^2.5 + tanh(1e4*u)"
    formula = parse(text + "+ where(0 < u < 1, u^3, 1/u) + min(u^2, 1)*max(u, 0)*(u != 2)", "u")
    space = dolfinx.fem.functionspace(square, ("DG", 0))
    u, one = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    u.x.array[:], one.x.array[:] = 0.4, 1
    form = formula.to_ufl({"u": u}, lambda number: dolfinx.fem.Constant(square, number)) * ufl.dx
    second = dolfinx.fem.form(ufl.derivative(ufl.derivative(form, u, one), u, one))
    samples = formula.evaluate({"u": 0.4 + 1e-4 * np.arange(-1, 2)})
    assert dolfinx.fem.assemble_scalar(second) == pytest.approx(samples @ [1, -2, 1] / 1e-8, 1e-5)


def test_the_deepest_formula_can_be_differentiated_twice(square):
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1)))
    formula = parse("tanh(" * MAX_DEPTH + "u" + ")" * MAX_DEPTH, "u")
    hessian = ufl.derivative(ufl.derivative(formula.to_ufl({"u": u}, float) * ufl.dx, u), u)
    assert len(ufl.algorithms.expand_derivatives(hessian).arguments()) == 2


def test_ufl_algebra_derivatives_and_conditions_are_written_out(square):
    x = ufl.SpatialCoordinate(square)
    shift = dolfinx.fem.Constant(square, (1.0, -2.0))
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1, (2,))))
    inside = ufl.And(x[0] > 0, ufl.Or(ufl.Not(x[1] > 0), x[1] > 9))
    expression = ufl.inner(x, shift) + ufl.div(x * x[0]) + ufl.conditional(inside, f[1], 0)
    formula = from_ufl(expression + ufl.sign(x[1]), lambda _, component: f"f{component[0]}")
    assert formula.evaluate({"x": 2.0, "y": -3.0, "f1": 100.0}) == 8 + 6 + 100 - 1


def test_unsupported_ufl_is_named(square):
    with pytest.raises(InputError, match="CellDiameter"):
        from_ufl(ufl.CellDiameter(square), None)
    with pytest.raises(InputError, match="scalar"):
        from_ufl(ufl.SpatialCoordinate(square), None)
