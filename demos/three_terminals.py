"""Two drains share one source. Exclusion makes their currents anticorrelated; free ones are not."""

from collections.abc import Sequence

from figures import Figure, Numbers, main, panels

import ldf_fem as ldf

FORK = [[0, -0.2], [1, -0.2], [1.6, -0.8], [1.9, -0.5], [1.4, 0]]
FORK += [[x, -y] for x, y in FORK[-2::-1]]


def covariance(model: ldf.Model, source: float, drains: float) -> float:
    """Of the two drains' currents, from the variances of their sum and their difference."""
    reservoirs = {"edge9": source, "edge3": drains, "edge6": drains}
    system = ldf.System(model, ldf.polygon(FORK), reservoirs)
    currents = (ldf.Current(bias={"edge3": 1, "edge6": sign}) for sign in (1, -1))
    together, apart = (ldf.cumulants(system, c, 2, tolerance=1e-3).cumulants[1] for c in currents)
    return (together - apart) / 4


def demo(sources: Sequence[float] = (0.25, 0.5, 0.75, 1)) -> tuple[Numbers, Figure]:
    figure, (axes,) = panels(1)
    numbers = {}
    for name, model in (("free particles", ldf.FREE), ("SSEP", ldf.SSEP)):
        values = [covariance(model, source, 0) for source in sources]
        numbers |= {f"{name} at {s:g}": v for s, v in zip(sources, values, strict=True)}
        axes.plot(sources, values, "o-", label=name)
    axes.set(xlabel="the source's density", ylabel="covariance", title="Two empty drains of a fork")
    axes.legend()
    return numbers, figure


if __name__ == "__main__":
    main(demo)
