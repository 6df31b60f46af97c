"""Can the error bar be trusted? ./run python benchmarks/sweep.py [FAMILY ...] [--first SEED]"""

import argparse
import logging
import multiprocessing
from dataclasses import dataclass

import families
import numpy as np
from driven_families import currents, media, starts

import ldf_fem as ldf

# Each with the number of its problems.
FAMILIES = {
    families.plain: 460,
    families.raised: 20,
    families.fields: 60,
    families.fronts: 60,
    families.rivals: 60,
    families.observables: 100,
    families.bounds: 80,
    families.rectangles: 80,
    families.boxes: 20,
    families.diffusivities: 100,
    families.irregular: 20,
    currents: 300,
    starts: 200,
    media: 100,
}
BY_NAME = {family.__name__: family for family in FAMILIES}
TIGHTER = 30


@dataclass(frozen=True)
class Outcome:
    """One problem's true and estimated errors, both relative; NaN after an exception."""

    family: str
    seed: int
    tolerance: float
    reason: str | None
    error: float
    estimate: float
    seconds: float

    @property
    def converged(self):
        return self.reason is None

    @property
    def is_wrong(self):
        return self.converged and self.error > self.tolerance


def run(family, seed, **options):
    """Solve one problem, given only its tolerance."""
    system, target, tolerance, truth, start = BY_NAME[family](seed)
    result = ldf.solve(system, target, start=start, tolerance=tolerance, **options)
    key = "phi" if getattr(target, "bias", None) is None else "generating_function"
    if truth:
        exact = truth()
    else:
        exact = getattr(
            ldf.solve(system, target, start=start, tolerance=tolerance / TIGHTER, **options), key
        )
    size = exact if key == "phi" else max(abs(exact), result.phi)
    errors = float(abs(getattr(result, key) - exact) / size), result.error_estimate / size
    return Outcome(family, seed, tolerance, result.reason, *errors, result.seconds)


def _attempt(task):
    logging.getLogger("ldf_fem").setLevel(logging.ERROR)
    family, seed, options = task
    try:
        return run(family, seed, **options)
    except Exception as error:
        return Outcome(family, seed, np.nan, repr(error), np.nan, np.nan, np.nan)


def main(names=BY_NAME, first=0, count=None, workers=2, **options):
    tasks = [
        (name, seed, options)
        for name in names
        for seed in range(first, first + (count or FAMILIES[BY_NAME[name]]))
    ]
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        for outcome in pool.imap_unordered(_attempt, tasks):
            outcomes.append(outcome)
            if not (
                outcome.converged and outcome.error <= outcome.estimate and outcome.seconds < 20
            ):
                print(" ", outcome, flush=True)
            if len(its := [o for o in outcomes if o.family == outcome.family]) == (
                count or FAMILIES[BY_NAME[outcome.family]]
            ):
                _report(outcome.family, its)
    _report("all", outcomes)


def _report(name, outcomes):
    overshoots = np.array([o.estimate / max(o.error, 1e-16) for o in outcomes])
    seconds = [o.seconds for o in outcomes]
    print(
        f"{name}: {len(outcomes)} problems, {sum(o.converged for o in outcomes)} converged, "
        f"{sum(o.is_wrong for o in outcomes)} of them wrong, {np.sum(overshoots >= 1)} covered, "
        f"{np.isnan(overshoots).sum()} exceptions; estimate / error: median "
        f"{np.nanmedian(overshoots):.1f}, least {np.nanmin(overshoots):.2f}; seconds: median "
        f"{np.nanmedian(seconds):.1f}, most {np.nanmax(seconds):.0f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY", help=", ".join(BY_NAME))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help="problems in each family")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--max-seconds", type=float)
    arguments = vars(parser.parse_args())
    if unknown := set(arguments["names"]) - set(BY_NAME):
        parser.error(f"no family {', '.join(unknown)}; there are: {', '.join(BY_NAME)}")
    main(**arguments | {"names": arguments["names"] or BY_NAME})
