"""The paper's figure 4: in the KMP model, local equilibrium accounts for the fast modes."""

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

RESERVOIRS = {"left": 0.1, "right": 1.0}  # our choice: the paper doesn't state them
AMPLITUDES = [0.463, 0.507, 0, 0, -0.1, -0.1, -0.1]


def demo() -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.KMP, ldf.interval(), RESERVOIRS)
    whole = ldf.solve(system, ldf.ModeSum(AMPLITUDES), tolerance=1e-6)
    slow = ldf.solve(system, ldf.ModeSum(AMPLITUDES[:2]), tolerance=1e-6)
    numbers = {
        "phi": whole.phi,
        "difference in phi": whole.phi - slow.phi,
        "difference in local equilibrium": whole.local_equilibrium - slow.local_equilibrium,
    }

    figure, (profiles, shapes) = panels(2)
    x, modes = np.linspace(0, 1, 201), ldf.modes(system, 7)
    profiles.plot(x, sample(slow.density(-np.inf), x), "k:", label=r"$\bar\rho$")
    profiles.plot(x, sample(slow.density(0), x), label=f"2 modes, φ = {slow.phi:.5f}")
    profiles.plot(x, sample(whole.density(0), x), "--", label=f"7 modes, φ = {whole.phi:.5f}")
    profiles.set(xlabel="x", ylabel="ρ", title="The two targets")
    profiles.legend(loc="lower right", fontsize="small")
    for i in (5, 6, 7):
        shapes.plot(x, sample(modes.density(i - 1), x), label=rf"$\rho_{i}$")
    shapes.set(xlabel="x", title="The fast modes")
    shapes.legend()
    return numbers, figure


if __name__ == "__main__":
    main(demo)
