import math
import pickle

import numpy as np
import pytest
import ufl

from ldf_fem.errors import InputError
from ldf_fem.physics.models import FREE, KMP, SSEP, Model, named_model

UNIT, POSITIVE, ALL = (0, 1), (0, math.inf), (-math.inf, math.inf)
pytestmark = pytest.mark.filterwarnings("error")


def test_built_in_models():
    models = [named_model(name) for name in ("SSEP", "kmp", "Free")]
    assert models == [SSEP, KMP, FREE]
    assert [model.mobility(np.array(0.25)) for model in models] == [0.375, 0.125, 0.5]
    with pytest.raises(InputError, match="ssep, kmp, free"):
        named_model("asep")


def test_a_python_function_is_stored_as_text():
    model = Model(lambda rho: ufl.exp(-rho) / (1 + rho**2), lambda _: 2)
    rho = np.linspace(-2, 2, 5)
    assert model.diffusivity(rho) == pytest.approx(np.exp(-rho) / (1 + rho**2))
    assert Model(model.D.text, model.sigma.text) == model


def test_models_are_immutable_values():
    copy = Model("1.0", "2 * rho * (1-rho)", range=[0, 1])
    assert {copy, SSEP, pickle.loads(pickle.dumps(SSEP))} == {SSEP}
    assert repr(SSEP) == "Model(D='1', sigma='2*rho*(1 - rho)', range=(0.0, 1.0))"
    with pytest.raises(AttributeError):
        copy.range = ALL


def test_fields():
    driven, still = SSEP.with_field(2), SSEP.with_field([0, 0])
    assert (driven.field, driven.has_field, driven.is_convex) == ((2.0,), True, False)
    assert (still.field, still.has_field, still.is_convex) == ((0.0, 0.0), False, True)


@pytest.mark.parametrize(
    ("sigma", "range"),
    [
        ("exp(rho)", ALL),
        ("exp(-rho^2)", ALL),
        ("1 - tanh(rho)", ALL),
        ("exp(rho)/(1 + exp(rho))", ALL),
        ("2 + sin(rho) + cos(rho)", ALL),
        ("rho/(exp(rho) - 1)", POSITIVE),
        ("sqrt(1 + rho^2) - rho", POSITIVE),
        ("1 - 2*rho + rho^2", UNIT),
        ("exp(-1/rho)/(1 - rho)^2", UNIT),
        ("(rho - 0.3)^2 + 1e-12", UNIT),
    ],
)
def test_rounding_and_overflow_are_not_faults(sigma, range):
    assert not Model(1, sigma, range=range).is_convex


@pytest.mark.parametrize(
    ("sigma", "range", "message"),
    [
        ("2*rho*(1 - rho)", ALL, "give the model's `range`"),
        ("rho^2", ALL, "is 0 at rho = 0;"),
        ("(rho - 0.3)^2", UNIT, "rho = 0.3,"),
        ("rho^2 - 0.6*rho + 0.09", UNIT, "rho = 0.3,"),
        ("(rho - 3e26)^2", POSITIVE, r"rho = 3e\+26"),
        ("1/(rho^2 - 2)^2", POSITIVE, "rho = 1.41421"),
        ("1 - 2*exp(-1e16*(rho - 0.3123)^2)", UNIT, "rho = 0.3123"),
        ("max(0, 1 - rho^2)", POSITIVE, "is 0"),
        ("sqrt(1 - rho^2)", POSITIVE, "is nan"),
        (0, UNIT, "is 0"),
        ("x", UNIT, "unknown name 'x'"),
        (lambda rho: math.exp(-rho), UNIT, "ufl.exp"),
        (lambda rho: 1 if rho > 0.5 else 2, UNIT, "ufl.conditional"),
    ],
)
def test_a_bad_coefficient_is_named(sigma, range, message):
    with pytest.raises(InputError, match=f"^sigma.*{message}"):
        Model(1, sigma, range=range)
    with pytest.raises(InputError, match=f"^D.*{message}"):
        Model(sigma, 1, range=range)


@pytest.mark.parametrize("range", [(1, 0), (0, math.nan), (0, 1, 2), 1, "01", None])
def test_bad_ranges(range):
    with pytest.raises(InputError, match=r"^range"):
        Model(1, 1, range=range)


@pytest.mark.parametrize("field", [[], [1] * 4, math.inf, [None], [True], [[1, 2]]])
def test_bad_fields(field):
    with pytest.raises(InputError, match=r"^field"):
        Model(1, 1, field=field)


@pytest.mark.parametrize(
    ("D", "sigma", "range", "expected"),
    [
        (1, "2*rho - 2*rho^2", UNIT, True),
        (1, "0.5 - 2*(rho - 0.5)^2", UNIT, True),
        ("rho + (1 - rho)", "sin(pi*rho)", UNIT, True),
        (1e-9, "rho*(1 - rho/1e27)", (0, 1e27), True),
        (1, "rho + rho", POSITIVE, True),
        (1, 1, ALL, True),
        (1, "2*rho^2", POSITIVE, False),
        (1, "rho + 1e-20*rho^2", POSITIVE, False),
        ("1 + 1e-6*rho", "rho", UNIT, False),
        ("1 + exp(-1e14*(rho - 0.3123)^2)", "rho", UNIT, False),
        (1, "rho*(1 - rho) + 0.1*exp(-1e14*(rho - 0.3123)^2)", UNIT, False),
    ],
)
def test_convexity(D, sigma, range, expected):
    assert Model(D, sigma, range=range).is_convex is expected
