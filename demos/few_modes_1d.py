"""The paper's figure 2: a few slow modes carry φ in the 1d SSEP."""

from collections.abc import Sequence

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

RESERVOIRS = {"left": 0.9, "right": 0.2}  # inferred: the paper doesn't state them
TARGET = ldf.ModeSum([-0.256, -0.214])


def demo(counts: Sequence[int] = range(2, 16)) -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.SSEP, ldf.interval(), RESERVOIRS)
    full = ldf.solve(system, TARGET, tolerance=1e-7)
    few = {M: ldf.solve(system, TARGET, modes=M, tolerance=1e-7) for M in counts}
    errors = {M: result.phi / full.phi - 1 for M, result in few.items()}
    numbers = {
        "phi": full.phi,
        **{f"error of {M} modes": error for M, error in errors.items()},
        "error of local equilibrium": full.local_equilibrium / full.phi - 1,
        "error of the Gaussian": ldf.gaussian(system, TARGET) / full.phi - 1,
    }

    figure, (shapes, history, convergence, growth) = panels(4)
    x, modes = np.linspace(0, 1, 101), ldf.modes(system, 3)
    for i in range(3):
        shapes.plot(x, sample(modes.density(i), x), label=rf"$\rho_{i + 1}$")
    shapes.set(xlabel="x", title="The slowest modes")
    shapes.legend()

    for t in (-0.2, -0.05, -0.01, 0):
        history.plot(x, sample(full.density(t), x), label=f"t = {t:g}")
        history.plot(x, sample(few[min(few)].density(t), x), "k--", linewidth=0.8)
    history.set(xlabel="x", ylabel="ρ", title=f"The history, and {min(few)} modes (dashed)")
    history.legend(fontsize="small")

    convergence.semilogy(list(errors), list(errors.values()), "o-")
    convergence.set(xlabel="M", ylabel=r"$\phi_M/\phi - 1$", title="The error of M modes")

    times = -np.geomspace(0.4, 1e-5, 100)
    lines = growth.plot(times, [few[max(few)].amplitudes(t) for t in times])
    growth.set(xlabel="t", title=f"The amplitudes of {max(few)} modes")
    growth.legend(lines[:4], ["$a_1$", "$a_2$", "$a_3$", "$a_4$"])
    return numbers, figure


if __name__ == "__main__":
    main(demo)
