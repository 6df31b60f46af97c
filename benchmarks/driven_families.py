"""Families of seeded random currents, finite times and media."""

import numpy as np
from cases import legendre, line
from families import Problem, irregular, ssep_target, uniform
from finite_times import annealed_step, free_mass, quenched_free_step
from scipy.integrate import quad

import ldf_fem as ldf


def currents(seed):
    """Currents over long times, by bias or by value: in 1d, in annuli, and in irregular domains."""
    rng, kind = np.random.default_rng([10, seed]), seed % 6
    left, right = (uniform(rng, 0.05, 0.95) for _ in range(2))
    bias, tolerance = rng.choice([-1, 1]) * uniform(rng, 0.05, 4), 10.0 ** -rng.integers(3, 9)
    model, exact, conductance, domain = ldf.SSEP, ldf.exact.ssep_current, 1.0, None
    if kind == 1:
        left, right, bias = rng.choice([1, left]), rng.choice([0, 1e-4]), bias
    elif kind == 2:
        model, exact, left, right = ldf.KMP, ldf.exact.kmp_current, 3 * left, 3 * right
        bias = 0.98 * bias / 4 / (left if bias > 0 else right)
    elif kind == 3:
        model = ldf.Model(f"exp({uniform(rng, -2, 2)}*rho)", "2*rho*(1 - rho)", range=(0, 1))
        exact, model = None, model.with_field(rng.choice([0, uniform(rng, -12, 12)]))
    elif kind == 4:
        inner, tolerance = uniform(rng, 0.1, 0.8), max(tolerance, 1e-6)
        domain, conductance = ldf.annulus(inner, 1), 2 * np.pi / -np.log(inner)
    system = line(model, left, right)
    if domain:
        system = ldf.System(model, domain, {"inner": left, "outer": right})
    if kind == 5:
        system, exact, tolerance = irregular(int(rng.integers(10**6))).system, None, 1e-4
    contact = list(system.reservoirs.profiles)[-1]
    if exact is None:
        return Problem(system, ldf.Current(contact, bias=bias), max(tolerance, 1e-7), None)
    value, rate = legendre(lambda b: conductance * exact(b, left, right), bias)
    if rng.random() < 0.5:
        return Problem(
            system, ldf.Current(contact, value=value), max(tolerance, 1e-7), lambda: rate
        )
    return Problem(system, ldf.Current(contact, bias=bias), tolerance, lambda: bias * value - rate)


def starts(seed):
    """Finite times: currents across a step, masses, and targets, quenched and annealed."""
    rng, kind = np.random.default_rng([11, seed]), seed % 5
    left, right = (uniform(rng, 0.05, 0.95) for _ in range(2))
    bias, tolerance = rng.choice([-1, 1]) * uniform(rng, 0.2, 2), 10.0 ** -rng.integers(3, 6)
    duration = float(f"{10 ** rng.uniform(-5, 1):.3g}")
    if kind == 4:
        start = ldf.Start(
            max(duration, 1e-3), ssep_target(rng, "rho_bar", mild=True), rng.random() < 0.5
        )
        target = ssep_target(rng, "rho_bar", mild=True)
        return Problem(line(ldf.SSEP, left, right), target, max(tolerance, 1e-4), None, start)
    if kind == 3:
        level, is_annealed = uniform(rng, 0.1, 2), rng.random() < 0.5
        system, start = line(ldf.FREE, left, right), ldf.Start(duration, level, is_annealed)

        def exact(b):
            return free_mass(b, left, right, level, duration, is_annealed)

        quantity = ldf.Observable
        arguments = {"weight": 1}
    else:
        name, duration = ("ssep", "kmp", "free")[kind], min(duration, 1e-3)
        bias = 0.4 * bias / (left if bias > 0 else right) if name == "kmp" else bias
        if name != "kmp" and rng.random() < 0.2:
            right, tolerance = 0, max(tolerance, 1e-4)
        place = uniform(rng, 0.4, 0.6)
        system = line({"ssep": ldf.SSEP, "kmp": ldf.KMP, "free": ldf.FREE}[name], left, right)
        start = ldf.Start(duration, f"where(x < {place}, {left}, {right})", name != "free")

        def exact(b):
            unit = (
                quenched_free_step(b, left, right)
                if name == "free"
                else annealed_step(name, b, left, right)
            )
            return np.sqrt(duration) * unit

        quantity, arguments = ldf.Current, {"region": f"x > {place}"}
    value, rate = legendre(exact, bias)
    if rng.random() < 0.4:
        return Problem(system, quantity(**arguments, value=value), tolerance, lambda: rate, start)
    return Problem(system, quantity(**arguments, bias=bias), tolerance, lambda: exact(bias), start)


def media(seed):
    """Layered and graded conductors, cylinders, inclusions, tensors and rotational fields."""
    rng, kind = np.random.default_rng([12, seed]), seed % 6
    left, right = (uniform(rng, 0.1, 0.9) for _ in range(2))
    ends, bias = {"left": left, "right": right}, rng.choice([-1, 1]) * uniform(rng, 0.2, 3)
    edge, contrast, wave = (
        uniform(rng, 0.1, 0.9),
        round(10 ** rng.uniform(-2, 2), 4),
        uniform(rng, 1, 9),
    )
    layered = f"where(x < {edge}, 1, {contrast})*exp(sin({wave}*x))"
    if kind < 2:
        domain = ldf.rectangle(periodic=["y"]) if kind else ldf.interval()
        resistance = sum(
            quad(lambda x: np.exp(-np.sin(wave * x)), *span, epsrel=1e-13)[0] / k
            for span, k in (((0, edge), 1), ((edge, 1), contrast))
        )
        system = ldf.System(ldf.SSEP.with_conductivity(layered), domain, ends)
        tolerance = 10.0 ** -rng.integers(3, 6 if kind else 9)
        mu = ldf.exact.ssep_current(bias, left, right) / resistance
        return Problem(system, ldf.Current("right", bias=bias), tolerance, lambda: mu)
    if kind == 2:
        model = ldf.SSEP.with_conductivity(layered).with_field(
            f"{uniform(rng, -6, 6)}*cos({wave}*x)"
        )
        return Problem(line(model, left, right), ssep_target(rng, "rho_bar", mild=True), 1e-4, None)
    if kind == 5:
        a, b, y = (uniform(rng, 0.05, high) for high in (0.4, 0.4, 0.95))
        grain = f"where(((x - {edge})/{a})^2 + ((y - {y})/{b})^2 < 1, {contrast}, 1)"
        system = ldf.System(ldf.SSEP.with_conductivity(grain), ldf.rectangle(), ends)
        return Problem(system, ldf.Current("right", bias=bias), 1e-3, None)
    skew, swirl = uniform(rng, -0.8, 0.8), uniform(rng, -8, 8)
    model = ldf.SSEP.with_conductivity([[1, skew], [skew, f"1 + {3 * edge:.4f}*x"]])
    if kind == 4:
        model = model.with_field([f"{-swirl}*(y - 0.5)", f"{swirl}*(x - 0.5)"])
    system = ldf.System(model, ldf.rectangle(periodic=["y"] * (kind == 3)), ends)
    shape = f"exp(-{uniform(rng, 3, 20)}*((x - {edge})^2 + sin(pi*(y - {uniform(rng, 0, 1)}))^2/4))"
    return Problem(system, f"rho_bar + ({uniform(rng, 0.1, 0.9)} - rho_bar)*{shape}", 1e-3, None)
