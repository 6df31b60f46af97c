"""The paper's figure 3: a few slow modes carry φ in the 2d SSEP, which has no closed form."""

from collections.abc import Sequence

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

RESERVOIRS = {"all": "0.25*sin(3*atan2(y, x)) + 0.55 + 0.5*y"}
TARGET = ldf.ModeSum([0.097, 0.128])  # ρ₂ is degenerate with ρ₃; ours is the one that varies in x


def demo(counts: Sequence[int] = range(2, 15), tolerance: float = 1e-5) -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.SSEP, ldf.rectangle([[-0.5, 0.5], [-0.5, 0.5]]), RESERVOIRS)
    full = ldf.solve(system, TARGET, tolerance=tolerance)
    few = {M: ldf.solve(system, TARGET, modes=M, tolerance=tolerance) for M in counts}
    fewest, most = few[min(few)], few[max(few)]
    numbers = {
        "phi": full.phi,
        **{f"phi of {M} modes": result.phi for M, result in few.items()},
        "fewest against most modes": fewest.phi / most.phi - 1,
        "error of local equilibrium": full.local_equilibrium / full.phi - 1,
    }

    figure, (steady, final, growth, convergence) = panels(4)
    x, y = np.meshgrid(*2 * [np.linspace(-0.5, 0.5, 61)])
    for axes, t, title in [(steady, -np.inf, r"$\bar\rho$"), (final, 0, r"$\rho_f$")]:
        image = axes.contourf(x, y, sample(full.density(t), x, y), np.linspace(0, 1, 21))
        axes.set(xlabel="x", ylabel="y", title=title, aspect="equal")
        figure.colorbar(image, ticks=[0, 0.5, 1])

    times = -np.geomspace(0.2, 1e-5, 100)
    lines = growth.plot(times, [most.amplitudes(t) for t in times])
    growth.plot(times, [fewest.amplitudes(t) for t in times], "k--", linewidth=0.8)
    growth.set(xlabel="t", title=f"Amplitudes of {max(few)} modes, and {min(few)} (dashed)")
    growth.legend(lines[:2], ["$a_1$", "$a_2$"])

    convergence.semilogy(list(few), [result.phi / full.phi - 1 for result in few.values()], "o-")
    convergence.set(xlabel="M", ylabel=r"$\phi_M/\phi - 1$", title="The error of M modes")
    return numbers, figure


if __name__ == "__main__":
    main(demo)
