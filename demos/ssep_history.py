"""The paper's figure 1: the optimal history in the 1d SSEP, against the exact one."""

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

LEFT, RIGHT = 0.9, 0.2  # inferred: the paper doesn't state them
TIMES = [-0.2, -0.05, -0.01, 0.0]


def demo() -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.SSEP, ldf.interval(), reservoirs={"left": LEFT, "right": RIGHT})
    result = ldf.solve(system, ldf.ModeSum([-0.256, -0.214]), tolerance=1e-7)

    def target(x: np.ndarray) -> np.ndarray:
        return sample(result.density(0), x[0])

    x = np.linspace(0, 1, 101)
    ours = np.array([sample(result.density(t), x) for t in TIMES])
    exact = ldf.exact.ssep_history(target, LEFT, RIGHT, TIMES, x)
    numbers = {
        "phi": result.phi,
        "exact phi": ldf.exact.ssep(target, LEFT, RIGHT),
        "largest error in the history": np.abs(ours - exact).max(),
    }

    figure, (profiles, action) = panels(2)
    profiles.plot(x, sample(result.density(-np.inf), x), "k--", label=r"$\bar\rho$")
    for t, dots, line in zip(TIMES, ours, exact, strict=True):
        (curve,) = profiles.plot(x, line, label=f"t = {t:g}")
        profiles.plot(x[::4], dots[::4], ".", color=curve.get_color())
    profiles.set(xlabel="x", ylabel="ρ", title="Exact (lines) and computed (dots)")
    profiles.legend(fontsize="small")
    times = -np.geomspace(0.5, 1e-5, 80)
    action.plot(times, [result.action(t) for t in times])
    action.set(xlabel="t", ylabel="action up to t", title=f"φ = {result.phi:.6f}")
    return numbers, figure


if __name__ == "__main__":
    main(demo)
