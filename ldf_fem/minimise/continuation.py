"""The paper's continuation: move the final state gradually, keeping the history minimal."""

from dataclasses import replace

from ldf_fem.minimise.level import Level
from ldf_fem.minimise.newton import UNRESOLVED, Descent, Watcher
from ldf_fem.minimise.question import Trajectory
from ldf_fem.progress import report
from ldf_fem.results.series import Guess

_SHORTEST_STEP = 1 / 128
_MOST_NEWTON_STEPS = 400
_ALONG_THE_WAY = 1e-6  # the optimiser's accuracy short of the end


def follow(level: Level, trajectory: Trajectory, longest_step: float, watch: Watcher) -> Descent:
    """Descend to the level's question by way of `trajectory(s)`, for s from 0 to 1. Collective.

    A step is halved when Newton's method fails on it, and doubled when it was easy.
    """
    guess: Guess | None = None
    reached, step, newton, krylov = 0.0, longest_step, 0, 0
    while reached < 1 and step >= _SHORTEST_STEP and newton < _MOST_NEWTON_STEPS:
        fraction = min(reached + step, 1.0)
        stage = level.asking(trajectory(fraction))
        descent = stage.descend(stage.start(guess), accuracy=_ALONG_THE_WAY)
        newton, krylov = newton + descent.newton_iterations, krylov + descent.krylov_iterations
        if descent.failure == UNRESOLVED and level.is_guarded:
            guess = stage.guess(*(descent.trusted or [descent.x]))
            break
        if descent.failure:
            step /= 2
            continue
        report(level.comm, f"  continuation at {fraction:.3g}: cost ≈ {descent.value:.6g}")
        reached, guess = fraction, stage.guess(descent.x)
        if descent.newton_iterations <= 5:
            step = min(2 * step, longest_step)
    last = level.descend(level.start(guess), watch=watch)
    newton, krylov = newton + last.newton_iterations, krylov + last.krylov_iterations
    return replace(last, newton_iterations=newton, krylov_iterations=krylov)
