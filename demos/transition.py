"""In a strong field, the SSEP breaks its particle-hole symmetry to carry too small a current."""

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

FIELD = 10


def demo(steps: int = 12) -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.SSEP.with_field(FIELD), ldf.interval(), {"left": 0.5, "right": 0.5})
    current = ldf.Current("right", bias=-3)
    table, result = ldf.scan(system, current, steps), ldf.solve(system, current)
    threshold = table.transitions[0]["slope"]

    figure, (curve, profiles) = panels(2)
    bias = np.linspace(-3, 0, 100)
    curve.plot(bias, bias * (bias + FIELD) / 4, ":", color="0.3", label="the flat profile")
    curve.plot(table.slope, table.generating_function, "o-", label="the likeliest")
    curve.axvline(threshold, color="C3", linestyle="--", linewidth=0.8, label="branches split")
    curve.set(xlabel="bias λ", ylabel="μ(λ)")
    curve.legend()
    x = np.linspace(0, 1, 101)
    for index in range(len(result.minima)):
        profiles.plot(x, sample(result.branch(index).density(), x))
    profiles.set(xlabel="x", ylabel="ρ", title="The two profiles at λ = −3")
    return {"threshold": threshold, "mu at -3": result.generating_function}, figure


if __name__ == "__main__":
    main(demo)
