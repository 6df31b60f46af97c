"""Where along a scan the likeliest history changes: by splitting, or by crossing another."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ldf_fem.results.solution import Summary

_ODD_STEP = 1.5  # a step of the value that is so much larger than its neighbours may hide a jump


def transitions(
    steps: list[Summary], solve: Callable[[float], Summary], is_biased: bool, tolerance: float
) -> list[dict[str, Any]]:
    """Each, found by bisection between the equal steps of a scan. Collective.

    Args:
        solve: Gives the summary at any fraction.
        is_biased: Whether the bias is given, so that a crossing makes the value jump, and not it.
    """

    def response(summary: Summary) -> float:
        return (summary.observable_value if is_biased else summary.slope) or 0.0

    at_rest = (steps[-1].observable_mean or 0.0) * is_biased
    responses, ties = [at_rest, *map(response, steps)], [1, *map(_ties, steps)]
    rises = np.pad(np.abs(np.diff(responses)), 1)
    found = []
    for step in range(len(steps)):
        splits = ties[step] != ties[step + 1]
        has_rivals = any(len(s.minima) > _ties(s) for s in steps[max(step - 1, 0) : step + 1])
        is_odd = rises[step + 1] > _ODD_STEP * max(rises[step], rises[step + 2])
        if not (splits or (rises[step + 1] and (has_rivals or is_odd))):
            continue
        fractions, sides = np.array([step, step + 1]) / len(steps), responses[step : step + 2]
        summary, halvings = steps[step], 0
        while np.ptp(fractions) > max(tolerance, 1e-5) * fractions[1] and halvings < 20:
            # A smooth response halves with the bracket, and a jump doesn't.
            if not splits and halvings >= 3 and np.ptp(sides) < 2.5 * rises[step + 1] / 2**halvings:
                break
            summary, halvings = solve(float(fractions.mean())), halvings + 1
            nearer = np.abs(np.subtract(sides, response(summary))).argmin()
            side = int(_ties(summary) != ties[step] if splits else nearer)
            fractions[side], sides[side] = fractions.mean(), response(summary)
        else:
            jumps = np.ptp(sides) > 10 * rises[step + 1] / 2**halvings
            if splits or jumps:
                found.append(
                    {
                        "kind": "cross" if jumps else "split",
                        "fraction": float(fractions.mean()),
                        "error_estimate": float(np.ptp(fractions)),
                        "slope": summary.slope,
                        "value": summary.observable_value,
                    }
                )
    return found


def _ties(summary: Summary) -> int:
    """How many minima are as low as the lowest."""
    margin = 2 * (summary.error_estimate or 0.0) + 1e-6 * summary.phi
    return sum(abs(phi - summary.phi) <= margin for phi in summary.minima)
