"""The paper's figure 5: free particles in 2d, whose history and action are known exactly.

The history is ρ̄ h, where h diffuses backward in time, and its action is ∫ ρ̄ (h ln h − h + 1).
"""

import numpy as np
from figures import Figure, Numbers, main, panels, sample
from scipy.integrate import simpson

import ldf_fem as ldf

# Our choice: the paper shows its target only as a picture.
RESERVOIRS = {"all": "1 + x + 2*x*y"}
TARGET = "rho_bar*(1 + (0.8*sin(pi*x) + 0.6*sin(2*pi*x))*sin(pi*y))"


def exact(t: float, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The density on a regular grid, and the action up to t."""
    slow = 0.8 * np.exp(2 * np.pi**2 * t) * np.sin(np.pi * x)
    fast = 0.6 * np.exp(5 * np.pi**2 * t) * np.sin(2 * np.pi * x)
    steady, h = 1 + x + 2 * x * y, 1 + (slow + fast) * np.sin(np.pi * y)
    return steady * h, simpson(simpson(steady * (h * np.log(h) - h + 1), x=x), x=y[:, 0])


def demo() -> tuple[Numbers, Figure]:
    system = ldf.System(ldf.FREE, ldf.rectangle(), RESERVOIRS)
    result = ldf.solve(system, TARGET, tolerance=1e-6)

    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 101)])
    times = -np.geomspace(0.15, 5e-4, 15)
    ours, theirs = [result.action(t) for t in times], [exact(t, x, y)[1] for t in times]
    miss = sample(result.density(-0.02), x, y) - exact(-0.02, x, y)[0]
    numbers = {
        "phi": result.phi,
        "exact phi": exact(0, x, y)[1],
        "largest error in the action": np.abs(np.subtract(ours, theirs)).max(),
        "largest error in ρ at t = -0.02": np.abs(miss).max(),
    }

    figure, (final, action) = panels(2)
    figure.colorbar(final.contourf(x, y, sample(result.density(0), x, y), 20))
    final.set(xlabel="x", ylabel="y", title=r"$\rho_f$", aspect="equal")
    finely = np.linspace(-0.15, 0, 100)
    action.plot(finely, [exact(t, x, y)[1] for t in finely], label="exact")
    action.plot(times, ours, "k.", label="computed")
    action.set(xlabel="t", ylabel="action up to t", title=f"φ = {result.phi:.6f}")
    action.locator_params(nbins=4)
    action.legend()
    return numbers, figure


if __name__ == "__main__":
    main(demo)
