"""φ has a kink where two histories cost the same, in the model D = 1, σ = 1 + ρ²."""

from collections.abc import Sequence

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf


def demo(tilts: Sequence[float] = (-0.04, -0.02, 0, 0.02, 0.04)) -> tuple[Numbers, Figure]:
    model = ldf.Model(D="1", sigma="1 + rho^2")
    system = ldf.System(model, ldf.interval(), reservoirs={"left": -3, "right": 3})
    results = {b: ldf.solve(system, f"rho_bar + 4*sin(2*pi*x) + {b}*sin(pi*x)") for b in tilts}
    numbers = {
        f"minimum {index} at b = {b:g}": phi
        for b, result in results.items()
        for index, phi in enumerate(result.minima, 1)
    }

    figure, (kink, histories) = panels(2)
    kink.plot(tilts, [r.minima[-1] for r in results.values()], "o--", label="the other minimum")
    kink.plot(tilts, [r.phi for r in results.values()], "ko-", label="φ")
    kink.set(xlabel="b", xticks=tilts, title=r"$\rho_f = \bar\rho + 4\sin 2\pi x + b\sin\pi x$")
    kink.legend()

    x, tie = np.linspace(0, 1, 101), results[min(tilts, key=abs)]
    histories.plot(x, sample(tie.density(-np.inf), x), "k:", label=r"$\bar\rho$")
    histories.plot(x, sample(tie.density(0), x), "k", label=r"$\rho_f$")
    for index in range(len(tie.minima)):
        halfway = tie.branch(index).density(-0.03)
        histories.plot(x, sample(halfway, x), label=f"history {index + 1}")
    histories.set(xlabel="x", ylabel="ρ", title="The two histories at the kink, at t = −0.03")
    histories.legend(loc="upper right", bbox_to_anchor=(0.85, 1), fontsize="small")
    return numbers, figure


if __name__ == "__main__":
    main(demo)
