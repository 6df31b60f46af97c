"""The current across a step. A start that may fluctuate makes a large one cheaper."""

import numpy as np
from figures import Figure, Numbers, main, panels, sample

import ldf_fem as ldf

STEP = "where(x < 0, 0.8, 0.2)"


def demo(steps: int = 6) -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.SSEP, ldf.interval([-8, 8]), {"left": 0.8, "right": 0.2})
    current, numbers = ldf.Current(region="x > 0", value=1), {}
    figure, (rate, profiles) = panels(2)
    x = np.linspace(-4, 4, 400)
    for colour, name in (("C0", "quenched"), ("C1", "annealed")):
        start = ldf.Start(duration=1, profile=STEP, annealed=name == "annealed")
        table = ldf.scan(system, current, steps, start=start)
        result = ldf.solve(system, current, start=start)
        numbers[f"{name} I(1)"] = result.phi
        rate.plot(table.value, table.phi, "o-", color=colour, label=name)
        profiles.plot(
            x, sample(result.start_profile(), x), "--", color=colour, label=f"{name}: start"
        )
        profiles.plot(x, sample(result.final_profile(), x), color=colour, label="end")
    rate.set(xlabel="Q, the total that crosses", ylabel="I(Q)")
    rate.legend()
    profiles.set(xlabel="x", ylabel="ρ", title="The likeliest way to Q = 1")
    profiles.legend(fontsize="small")
    return numbers, figure


if __name__ == "__main__":
    main(demo)
