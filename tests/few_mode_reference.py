"""φ_M of the 1d SSEP by another method: the paper's action itself, with splines in time."""

import numpy as np
from numpy.polynomial import Legendre
from scipy.interpolate import BSpline

_DEGREE = 70


def gauss_rule(cuts, count):
    points, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def ssep_mode(number, left, right):
    """The normalised ρᵢ on [0, 1], by collocation of λρ − ρ″ = −(σρ̂′)′ with ρ̂ = sin kx."""
    k, x = np.pi * number, (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2
    rho, slope = left + (right - left) * x, right - left
    source = 2 * rho * (1 - rho) * k * np.sin(k * x) - 2 * (1 - 2 * rho) * slope * np.cos(k * x)
    basis = [Legendre.basis(n, domain=[0, 1]) for n in range(_DEGREE + 1)]
    matrix = np.array([k**2 * p(x) - p.deriv(2)(x) for p in basis]).T
    matrix[[0, -1]], source[[0, -1]] = np.array([p(x[[0, -1]]) for p in basis]).T, 0
    mode = Legendre(np.linalg.solve(matrix, source), domain=[0, 1])
    return mode * np.sign(mode.deriv()(0)) / np.sqrt((mode**2).integ(lbnd=0)(1))


def restricted_phi(functions, amplitudes, left, right):
    """The least ∫∫ (J + ρ′)²/2σ over ρ = ρ̄ + Σ aᵢ(t) functionᵢ(x), by Gauss–Newton."""
    cuts = np.append(-np.geomspace(1.2, 2e-4, 24), 0)
    knots = np.pad(cuts, 5, mode="edge")
    splines = BSpline(knots, np.eye(len(knots) - 6), 5)
    (t, dt), (x, dx) = gauss_rule(cuts, 7), gauss_rule(np.array([0.0, 1.0]), 70)
    B, B_dot = splines(t), splines(t, 1)
    tables = [[p(x), p.deriv()(x), p.integ()(x)] for p in functions]
    f, slopes, masses = np.swapaxes(tables, 0, 1)
    a = np.outer(np.exp(10 * knots[3:-3]), np.pad(amplitudes, (0, len(f) - len(amplitudes))))
    a[0], a[-1, : len(amplitudes)] = 0, amplitudes
    for _ in range(30):
        rho = left + (right - left) * x + B @ a @ f
        weight = dt[:, None] * dx / (4 * rho * (1 - rho))
        noise = _centred(right - left + B @ a @ slopes - B_dot @ a @ masses, weight)
        by_value = slopes[:, None] - noise * (1 - 2 * rho) / (2 * rho * (1 - rho)) * f[:, None]
        parts = _centred(np.array([by_value, 0 * by_value - masses[:, None]]), weight)
        in_time = np.array([B, B_dot])[..., 1:-1]
        gradient = np.einsum("ptk,pitx,tx->ki", in_time, parts, weight * noise, optimize=True)
        gram = np.einsum("pitx,qjtx->pqtij", parts * weight, parts)
        hessian = np.einsum("ptk,qtl,pqtij->kilj", in_time, in_time, gram, optimize=True)
        step = np.linalg.solve(hessian.reshape(gradient.size, -1), gradient.ravel())
        if step @ gradient.ravel() < 1e-12:
            return np.sum(weight * noise**2)
        a[1:-1] -= step.reshape(gradient.shape)
    raise AssertionError("the reference did not converge")


def _centred(values, weight):
    """The values less their weighted mean in x, which the current's free constant takes away."""
    return values - (weight * values).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)
