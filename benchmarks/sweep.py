"""Can the error bar be trusted? Seeded random 1d problems against their closed forms."""

import argparse
from dataclasses import dataclass

import numpy as np

import ldf_fem as ldf

KINDS = ("smooth", "steep", "rough")


@dataclass(frozen=True)
class Outcome:
    """One problem's true and estimated errors, both relative."""

    description: str
    tolerance: float
    converged: bool
    error: float
    estimate: float
    seconds: float


def random_problem(seed):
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


def run(seed):
    """Solve one problem, given only its tolerance."""
    name, left, right, target, tolerance = random_problem(seed)
    model, closed_form = {"ssep": (ldf.SSEP, ldf.exact.ssep), "kmp": (ldf.KMP, ldf.exact.kmp)}[name]
    system = ldf.System(model, ldf.interval(), {"left": left, "right": right})
    result, exact = ldf.solve(system, target, tolerance=tolerance), closed_form(target, left, right)
    return Outcome(
        f"{seed}: {name} {left} to {right}, {target}",
        tolerance,
        result.converged,
        abs(result.phi - exact) / exact,
        result.error_estimate / exact,
        result.seconds,
    )


def main(seeds=range(240)):
    outcomes = []
    for seed in seeds:
        outcomes.append(outcome := run(seed))
        if not outcome.converged or outcome.error > outcome.estimate:
            print(" ", outcome, flush=True)
    overshoots = [o.estimate / max(o.error, 1e-16) for o in outcomes]
    misses = sum(o.converged and o.error > o.tolerance for o in outcomes)
    print(
        f"{len(outcomes)} problems, {np.median([o.seconds for o in outcomes]):.2f} s each (median)"
    )
    print(f"converged: {np.mean([o.converged for o in outcomes]):.1%}")
    print(f"converged, but outside the tolerance: {misses}")
    print(f"estimate covers the error: {np.mean(np.array(overshoots) >= 1):.1%}")
    print(f"estimate / error: median {np.median(overshoots):.1f}, least {min(overshoots):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=240)
    arguments = parser.parse_args()
    main(range(arguments.first, arguments.first + arguments.count))
