"""The published scheme (Bunin, Kafri and Podolsky, appendix) on the paper's two-dimensional SSEP.

Five-point differences in space, the midpoint rule on geometric time steps, one sparse
factorisation per step, the exact gradient, and L-BFGS from the reversed relaxation.
"""

import time

import numpy as np
from scipy import fft, sparse
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse.linalg import splu

HORIZON = 0.3  # the paper's, about six relaxation times
STEP_RATIO = 30.0  # of the first time step to the last
CROSSOVER = 2e-3  # the time step at which the Hessian's two terms balance; the best of those tried


class Scheme:
    """The discrete action on [−½, ½]², as a function of the interior densities at inner times."""

    def __init__(self, cells: int, steps: int) -> None:
        self.spacing = 1 / cells
        axis = np.linspace(-0.5, 0.5, cells + 1)
        x, y = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))
        self.interior = np.maximum(abs(x), abs(y)) < 0.5
        self.durations = np.geomspace(STEP_RATIO, 1, steps)
        self.durations *= HORIZON / self.durations.sum()

        # Sites to bonds, leaving out the bonds that run along the boundary.
        along = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells, cells + 1))
        across = sparse.eye_array(cells - 1, cells + 1, k=1)
        bonds = sparse.vstack([sparse.kron(along, across), sparse.kron(across, along)], "csr")
        bonds.eliminate_zeros()
        self.slope, self.mean = bonds / self.spacing, abs(bonds) / 2
        self.inner_slope = self.slope[:, self.interior]
        self.divergence = -self.inner_slope.T.tocsr()

        self.steady = np.where(self.interior, 0, 0.25 * np.sin(3 * np.arctan2(y, x)) + 0.55 + y / 2)
        inflow = self.divergence @ (self.slope @ self.steady)
        self.steady[self.interior] = self._solve(np.ones(bonds.shape[0]), inflow)
        bump = np.cos(np.pi * x) * (0.15 * np.cos(np.pi * y) - 0.25 * np.sin(2 * np.pi * y))
        self.target = self.steady + bump

    def reversed_relaxation(self) -> np.ndarray:
        """The target's free decay run backwards, which sine transforms give exactly."""
        cells = round(1 / self.spacing)
        rates = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
        excess = (self.target - self.steady)[self.interior].reshape(cells - 1, cells - 1)
        waits = HORIZON - self.durations.cumsum()[:-1]
        modes = fft.dstn(excess, 1) * np.exp(-waits[:, None, None] * np.add.outer(rates, rates))
        return self.steady[self.interior] + fft.idstn(modes, 1, axes=(1, 2)).reshape(waits.size, -1)

    def action(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The action and its gradient, for densities indexed by inner time and interior site."""
        history = np.tile(self.steady, (self.durations.size + 1, 1))
        history[1:-1, self.interior], history[-1] = unknowns, self.target
        total, gradient = 0.0, np.zeros((len(history), unknowns.shape[1]))
        for k, duration in enumerate(self.durations):
            rho = (history[k] + history[k + 1]) / 2
            rate = (history[k + 1] - history[k])[self.interior] / duration
            on_bonds = self.mean @ rho
            # A line search may try densities outside the range: make them dear, not undefined.
            mobility = np.maximum(2 * on_bonds * (1 - on_bonds), 1e-9)
            source = rate - self.divergence @ (self.slope @ rho)
            momentum = self._solve(mobility, source)
            force = self.inner_slope @ momentum
            total += duration * (source @ momentum) / 2
            by_density = -self.divergence @ force
            by_density -= (((1 - 2 * on_bonds) * force**2) @ self.mean)[self.interior]
            gradient[k] += duration / 2 * by_density - momentum
            gradient[k + 1] += duration / 2 * by_density + momentum
        return total * self.spacing**2, gradient[1:-1] * self.spacing**2

    def _solve(self, mobility: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Solve −∇·(σ∇u) = source, with u = 0 on the boundary."""
        matrix = -(self.divergence * mobility).tocsr() @ self.inner_slope
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        return factors.solve(source)


def run(cells: int, steps: int, accuracy: float) -> tuple[float, float, int]:
    """Minimise on cells² × steps until the action has settled to a relative `accuracy`.

    Returns:
        φ, the seconds taken, and the number of L-BFGS iterations.
    """
    began = time.perf_counter()
    scheme = Scheme(cells, steps)
    start = scheme.reversed_relaxation()
    # The Hessian goes as 1/Δt on short steps (the rate) and as Δt on long ones (diffusion).
    spans = (scheme.durations[:-1] + scheme.durations[1:])[:, None] / (2 * CROSSOVER)
    scale = 0.1 / np.sqrt(spans + 1 / spans)
    window = max(10, cells // 3)  # iterations to judge settling by; finer grids settle more slowly
    values: list[float] = []

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = scheme.action(start + scale * scaled.reshape(start.shape))
        return value, (scale * gradient).ravel()

    def stop_if_settled(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if len(values) > window and values[-1 - window] - values[-1] < accuracy * values[-1]:
            raise StopIteration

    result = minimize(
        objective,
        np.zeros(start.size),
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_settled,
        options={"ftol": 0, "gtol": 0},
    )
    return float(result.fun), time.perf_counter() - began, result.nit
