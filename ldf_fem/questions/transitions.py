"""Where along a scan the likeliest history changes: by splitting, or by crossing another."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ldf_fem.minimise.search import FLAT
from ldf_fem.questions.answering import Answer
from ldf_fem.results.solution import Summary

_ODD_STEP = 1.5  # a step of the value that is so much larger than its neighbours may hide a jump
_SOFT, _DOUBT = 0.01, 0.1  # a curvature that is about to vanish, and its relative error


class Step(NamedTuple):
    """What is kept of one answer along a scan.

    Attributes:
        response: What jumps at a crossing: the value if the bias is given, and otherwise the bias.
        ties: How many minima are as low as the lowest.
        curvature: The lowest one's.
    """

    summary: Summary
    response: float
    ties: int
    curvature: float

    @staticmethod
    def of(answer: Answer) -> "Step":
        summary, (best, *rivals) = answer.summary, answer.stage.finished
        # By the cost, since under a bias φ is only as good as the root of its error.
        margin = 2 * (summary.error_estimate or 0.0) + 1e-6 * best.size
        ties = 1 + sum(abs(rival.limit - best.limit) <= margin for rival in rivals)
        response = summary.observable_value if answer.is_biased else summary.slope
        return Step(summary, response or 0.0, ties, best.curvature or 0.0)


def transitions(
    steps: list[Step], solve: Callable[[float], Step], at_rest: float, tolerance: float
) -> tuple[list[dict[str, Any]], str | None]:
    """Each, by bisection between a scan's equal steps; and why one is left vague. Collective.

    Args:
        solve: Gives the step at any fraction.
        at_rest: The response at the fraction 0.
    """
    responses, ties = [at_rest, *(s.response for s in steps)], [1, *(s.ties for s in steps)]
    rises = np.pad(np.abs(np.diff(responses)), 1)
    found, failure = [], None
    for number, step in enumerate(steps):
        splits, rise = ties[number] != step.ties, rises[number + 1]
        neighbours = steps[max(number - 1, 0) : number + 1]
        has_rivals = any(len(s.summary.minima) > s.ties for s in neighbours)
        is_odd = rise > _ODD_STEP * max(rises[number], rises[number + 2])
        if not (splits or (rise and (has_rivals or is_odd))):
            continue
        fractions = np.array([number, number + 1]) / len(steps)
        sides, tried = responses[number : number + 2], dict[float, Step]()
        while np.ptp(fractions) > max(tolerance, 1e-5) * fractions[1] and len(tried) < 20:
            # A smooth response halves with the bracket, and a jump doesn't.
            if not splits and len(tried) >= 3 and np.ptp(sides) < 2.5 * rise / 2 ** len(tried):
                break
            middle = float(fractions.mean())
            if reason := (trial := solve(middle)).summary.reason:
                failure = failure or f"in locating a transition near fraction {middle:g}, {reason}"
                break
            step = tried[middle] = trial
            nearer = np.abs(np.subtract(sides, step.response)).argmin()
            side = int(step.ties != ties[number] if splits else nearer)
            fractions[side], sides[side] = middle, step.response
        jumps = np.ptp(sides) > 10 * rise / 2 ** len(tried)
        if splits or jumps:
            fraction, error = float(fractions.mean()), float(np.ptp(fractions))
            lone = {at: s for at, s in tried.items() if s.ties == min(ties[number : number + 2])}
            if not jumps and (softening := _softening(lone)):
                fraction, doubt = softening
                trial, error = solve(fraction), error + doubt
                step = step if trial.summary.reason else trial
            found.append(
                {
                    "kind": "cross" if jumps else "split",
                    "fraction": fraction,
                    "error_estimate": error,
                    "slope": step.summary.slope,
                    "value": step.summary.observable_value,
                }
            )
    return found, failure


def _softening(lone: dict[float, Step]) -> tuple[float, float] | None:
    """Where the lone branch's curvature vanishes, if it nearly has; and the error in that.

    That is the sharper mark of a split, since near one the descents can end anywhere in the flat.
    """
    steps = [(step.curvature, at) for at, step in reversed(lone.items())]  # the nearest first
    if not steps or steps[0][0] > _SOFT:
        return None
    least, near = steps[0]
    runs = [
        (at - near) / (more - least) for more, at in steps if more > 1.3 * abs(least) + 10 * FLAT
    ]
    if len(runs) < 2:
        return None
    doubt = abs(runs[0]) * (_DOUBT * abs(least) + 2 * FLAT)
    return near - least * runs[0], doubt + abs(least * (runs[1] - runs[0]))
