"""Families of seeded random problems, each with a way to the truth that is not the solve itself."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cases import QUADRATIC, line
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import ldf_fem as ldf
from ldf_fem.closed_forms.profiles import one_plus_square_minima

KINDS = ("smooth", "steep", "rough")
MODELS = {"ssep": (ldf.SSEP, ldf.exact.ssep), "kmp": (ldf.KMP, ldf.exact.kmp)}


class Problem(NamedTuple):
    """`truth` gives φ, or a bias's generating function; if it is None, a much tighter run does."""

    system: ldf.System
    target: str | ldf.Observable | ldf.Current
    tolerance: float
    truth: Callable[[], float] | None
    start: ldf.Start | None = None


def _plain_1d(seed):
    """A model's name, its reservoirs, a target and a tolerance."""
    rng = np.random.default_rng(seed)
    name, kind = ("ssep", "kmp")[seed % 2], KINDS[seed // 2 % 3]

    def density():
        return round(rng.uniform(0.02, 0.98) if name == "ssep" else 10 ** rng.uniform(-0.5, 1), 4)

    left, right = density(), density()
    start, width = round(rng.uniform(0.1, 0.6), 4), round(rng.uniform(0.05, 0.3), 4)
    if kind == "smooth":
        waves = " + ".join(f"{rng.normal() / k:.4f}*sin({k}*pi*x)" for k in range(1, 6))
        odds = f"rho_bar*exp({waves})"
        target = f"{odds}/(1 - rho_bar + {odds})" if name == "ssep" else odds
    elif kind == "steep":
        steepness = 10 ** rng.uniform(1.3, 2.5)
        switch = rng.choice(
            [
                f"(1 + tanh({steepness:.1f}*(x - {start})))/2",
                f"exp(-({steepness:.1f}*(x - {start}))^2)",
            ]
        )
        target = f"rho_bar + ({density()} - rho_bar)*{switch}"
    else:
        extreme = rng.choice([0.0, 1.0]) if name == "ssep" else round(0.05 * density(), 4)
        target = rng.choice(
            [
                f"{density()}",
                f"where(x < {start}, {density()}, {density()})",
                f"where({start} < x < {start + width:.4f}, {density()}, rho_bar)",
                f"where({start} < x < {start + width:.4f}, {extreme}, rho_bar)",
                f"rho_bar + ({density()} - rho_bar)*max(0, 1 - abs(x - {start})/{width})",
            ]
        )
    return name, left, right, str(target), 10.0 ** -rng.integers(3, 8)


def plain(seed):
    """SSEP and KMP in 1d: smooth, steep and rough targets."""
    name, left, right, target, tolerance = _plain_1d(seed)
    model, exact = MODELS[name]
    return Problem(line(model, left, right), target, tolerance, lambda: exact(target, left, right))


def raised(seed):
    """A raised or lowered box in 1d, at 1e-9."""
    rng, (name, left, right, _, _) = np.random.default_rng([1, seed]), _plain_1d(seed)
    start, width = uniform(rng, 0.1, 0.6), uniform(rng, 0.05, 0.3)
    level = uniform(rng, 0.05, 0.95) if name == "ssep" else uniform(rng, 0.5, 5)
    target, (model, exact) = (
        f"where({start} < x < {start + width:.4f}, {level}, rho_bar)",
        MODELS[name],
    )
    return Problem(line(model, left, right), target, 1e-9, lambda: exact(target, left, right))


def fields(seed):
    """The SSEP in fields up to ±100; half have a + b near 1, where domain walls linger."""
    rng = np.random.default_rng([2, seed])
    left, right, field = (
        uniform(rng, 0.05, 0.95),
        uniform(rng, 0.05, 0.95),
        uniform(rng, -100, 100),
    )
    if seed % 2:
        right = round(1 - left + rng.choice([0, 1e-3, 3e-2]) * rng.uniform(-1, 1), 6)
    # Between equal and opposite reservoirs ρ̄ itself is too delicate to build a target on.
    target = ssep_target(rng, "0.5" if seed % 2 else "rho_bar")
    system = line(ldf.SSEP.with_field(field), left, right)
    tolerance = 10.0 ** -rng.integers(3, 6)
    return Problem(
        system, target, tolerance, lambda: ldf.exact.ssep(target, left, right, field=field)
    )


def fronts(seed):
    """A strong field against the gradient, and steps for which a front has several places to go."""
    rng = np.random.default_rng([13, seed])
    left, field = uniform(rng, 0.1, 0.35), uniform(rng, 12, 60)
    right = round(1 - left + rng.uniform(-0.08, 0.08), 4)
    low, high = sorted(uniform(rng, 0.1, 0.9) for _ in range(2))
    a, b, c = (uniform(rng, 0.15, 0.85) for _ in range(3))
    target = f"where(x < {low}, {a}, where(x < {high}, {b}, {c}))"
    system = line(ldf.SSEP.with_field(field), left, right)
    return Problem(system, target, 1e-2, lambda: ldf.exact.ssep(target, left, right, field=field))


def rivals(seed):
    """σ = 1 + ρ² between reservoirs of opposite signs, where histories compete."""
    rng = np.random.default_rng([3, seed])
    left, right = uniform(rng, -6, -2), uniform(rng, 2, 6)
    base = rng.choice(["rho_bar", f"{uniform(rng, -1, 1)}*(2*x - 1)"])
    target = f"{base} + {uniform(rng, 2, 5)}*sin(2*pi*x) + {rng.normal():.4f}*sin(pi*x)"
    system, tolerance = line(QUADRATIC, left, right), 10.0 ** -rng.integers(3, 6)
    return Problem(
        system, target, tolerance, lambda: one_plus_square_minima(target, left, right)[0]
    )


def observables(seed):
    """The mass of the SSEP and of KMP, and weighted masses of free particles."""
    rng = np.random.default_rng([4, seed])
    tolerance = 10.0 ** -rng.integers(3, 7)
    if seed % 3 == 0:
        left, right, mass = (uniform(rng, 0.03, 0.97) for _ in range(3))
        model, rate = ldf.SSEP, ldf.exact.ssep_mass
    else:
        left, right = (round(10 ** rng.uniform(-0.5, 0.5), 4) for _ in range(2))
        mass = round((left + right) / 2 * 5 ** rng.uniform(-1, 1), 4)
        model, rate = ldf.KMP, ldf.exact.kmp_mass
    if seed % 3 < 2:
        system, target = line(model, left, right), ldf.Observable(1, mass)
        return Problem(system, target, tolerance, lambda: rate(mass, left, right))
    edge, tilt = uniform(rng, 0.2, 0.8), uniform(rng, 0, 2)

    def poisson(h):
        def density(x):
            return (left + (right - left) * x) * np.expm1(h * (1 + tilt * x))

        return quad(density, 0, edge, epsabs=1e-13, epsrel=1e-13)[0] - h * mass

    target = ldf.Observable(f"(x < {edge})*(1 + {tilt}*x)", mass)
    return Problem(
        line(ldf.FREE, left, right), target, tolerance, lambda: -minimize_scalar(poisson).fun
    )


def bounds(seed):
    """The SSEP with one or both reservoirs on or near a bound of the range."""
    rng = np.random.default_rng([5, seed])
    gaps = [rng.choice([0, float(f"{10 ** rng.uniform(-7, -2):.2g}")]) for _ in range(2)]
    left, right = gaps[0], 1 - gaps[1] if seed % 2 else uniform(rng, 0.2, 0.9)
    left, right = (left, right) if rng.random() < 0.5 else (1 - left, 1 - right)
    target = ssep_target(rng, rng.choice(["0.5", "rho_bar"]), mild=True)
    system, tolerance = line(ldf.SSEP, left, right), rng.choice([1e-2, 1e-3, 3e-4])
    return Problem(system, target, tolerance, lambda: ldf.exact.ssep(target, left, right))


def rectangles(seed):
    """A 1d problem across a turned rectangle with two walls."""
    rng = np.random.default_rng([6, seed])
    angle, width = rng.uniform(0, 2 * np.pi), uniform(rng, 0.3, 1.5)
    along, across = (
        np.array([np.cos(angle), np.sin(angle)]),
        np.array([-np.sin(angle), np.cos(angle)]),
    )
    domain = ldf.polygon([[0, 0], along, along + width * across, width * across])
    place = f"({along[0]:.17g}*x + {along[1]:.17g}*y)"
    tolerance = 10.0 ** -rng.integers(3, 5)
    return _extruded(rng, domain, ("edge4", "edge2"), place, along, width, tolerance)


def boxes(seed):
    """A 1d problem along one axis of a box with four walls."""
    rng, axis = np.random.default_rng([7, seed]), seed % 3
    sides = np.insert(rng.uniform(0.3, 1, 2).round(4), axis, 1)
    ends = (("left", "right"), ("bottom", "top"), ("front", "back"))[axis]
    domain, tolerance = ldf.box([[0, side] for side in sides]), rng.choice([1e-2, 3e-3, 1e-3])
    return _extruded(rng, domain, ends, "xyz"[axis], np.eye(3)[axis], sides.prod(), tolerance)


def diffusivities(seed):
    """Models whose D varies, some of them vanishing in a void, in 1d."""
    rng = np.random.default_rng([8, seed])
    strength = uniform(rng, 0.5, 3)
    model = [
        ldf.Model(f"1 + {strength}*rho", "2*rho*(1 - rho)", range=(0, 1)),
        ldf.Model(f"exp(-{strength}*rho)", "2*rho*(1 - rho)", range=(0, 1)),
        ldf.Model("2*rho", "4*rho^2*(1 - rho)", range=(0, 1)),
        ldf.Model(f"1 + {strength}*rho^2", "2*rho*(1 + rho)", range=(0, np.inf)),
    ][seed % 4]
    start = uniform(rng, 0.2, 0.6)
    void = f"where({start} < x < {start + rng.uniform(0.05, 0.2):.4f}, 0, rho_bar)"
    target = void if rng.random() < 0.25 else ssep_target(rng, "rho_bar", mild=True)
    system = line(model, uniform(rng, 0.1, 0.9), uniform(rng, 0.1, 0.9))
    return Problem(system, target, 10.0 ** -rng.integers(3, 5), None)


def irregular(seed):
    """The SSEP in dumbbells, notched plates, star-shaped polygons and annuli."""
    rng = np.random.default_rng([9, seed])
    a, b = uniform(rng, 0.03, 0.2), uniform(rng, 0.3, 0.7)
    if seed % 4 == 0:
        half = [[-1, -0.5], [-b / 2, -0.5], [-b / 2, -a], [b / 2, -a], [b / 2, -0.5], [1, -0.5]]
        domain, names = ldf.polygon(half + [[-x, -y] for x, y in half]), ("edge12", "edge6")
    elif seed % 4 == 1:
        notch = [[-a, -0.5], [0, b - 0.5], [a, -0.5]]
        outline = [[-1, -0.5], *notch, [1, -0.5], [1, b - 0.5], [1, 0.5], [-1, 0.5]]
        domain, names = ldf.polygon(outline), ("edge8", "edge5")
    elif seed % 4 == 2:
        points = rng.uniform(0.5, 1.1, 7) * np.exp(
            2j * np.pi * (np.arange(7) + rng.uniform(0, 0.6, 7)) / 7
        )
        domain, names = ldf.polygon(np.c_[points.real, points.imag].round(4)), ("edge1", "edge4")
    else:
        domain, names = ldf.annulus(b / 2, 1), ("inner", "outer")
    system = ldf.System(ldf.SSEP, domain, {name: uniform(rng, 0.1, 0.9) for name in names})
    distance = f"((x - {uniform(rng, -0.7, 0.7)})^2 + (y - {uniform(rng, -0.2, 0.2)})^2)"
    shape = rng.choice(
        [f"exp(-{uniform(rng, 3, 30)}*{distance})", "1", f"(x < {uniform(rng, -0.5, 0.5)})"]
    )
    return Problem(system, f"rho_bar + ({uniform(rng, 0.05, 0.95)} - rho_bar)*{shape}", 1e-3, None)


def _extruded(rng, domain, ends, place, direction, section, tolerance):
    name = rng.choice(["ssep", "ssep", "kmp"])
    left, right = (uniform(rng, 0.1, 0.9) for _ in range(2))
    (model, exact), options = MODELS[name], {}
    if name == "ssep" and rng.random() < 0.3:
        options = {"field": uniform(rng, -4, 4)}
        model = model.with_field(options["field"] * direction)
    target = ssep_target(rng, "rho_bar", mild=True)
    system = ldf.System(model, domain, dict(zip(ends, (left, right), strict=True)))
    turned = re.sub(r"\bx\b", place, target)
    return Problem(
        system, turned, tolerance, lambda: section * exact(target, left, right, **options)
    )


def ssep_target(rng, base, mild=False):
    """Waves about `base`, a flat profile, or a step."""
    low = 0.2 if mild else 0.05
    level, other = uniform(rng, low, 1 - low), uniform(rng, low, 1 - low)
    waves = " + ".join(f"{rng.normal() / k:.4f}*sin({k}*pi*x)" for k in range(1, 4))
    smooth = f"{base}*exp({waves})/(1 - {base} + {base}*exp({waves}))"
    step = f"where(x < {uniform(rng, 0.2, 0.8)}, {level}, {other})"
    return str(rng.choice([smooth, smooth, f"{level}", step]))


def uniform(rng, low, high):
    return round(rng.uniform(low, high), 4)
