"""The Lagrangian of one time slice, and everything that UFL derives from it.

The paper's action is S = ∫ L dt at the maximum over the momentum ρ̂, with

    L = ∫ ρ̂ ρ̇ − H(ρ, ∇ρ̂).

Write ρ̂ = f′(ρ) + ψ, where f is the local-equilibrium free energy: f″ = 2D/σ, and
f = f′ = 0 at ρ̄. Every model has the symmetry H(ρ, p) = H(ρ, f″∇ρ − E − p), so that

    L = d/dt ∫ f(ρ)  +  ∫ ψ ρ̇ − H(ρ, p̄ − ∇ψ),      p̄ = −2 J̄ / σ(ρ̄),

J̄ being the steady current. The first term integrates to ∫ f(ρ_f) along any history. The second
is minimised; its momentum ψ stays smooth even when the target jumps or misses the reservoirs.

After a given start it is ρ̂ itself that stays smooth, so `forward` slices keep L as it is: ψ = ρ̂.
"""

import ufl
from ufl import derivative, grad
from ufl.core.expr import Expr

from ldf_fem.physics.symbols import Symbols


def hamiltonian(model: Symbols, rho: Expr, p: Expr) -> Expr:
    """The paper's Hamiltonian density, for p = ∇ρ̂."""
    return model.dot(model.drift(rho), p) + model.sigma(rho) * model.dot(p, p) / 2


FIELDS = ("deviation", "rate", "psi", "forward", "anchor", "relaxed", "d_rho", "d_rate", "d_psi")


def slice_forms(model: Symbols, rho_bar: Expr, *fields: Expr) -> dict[str, ufl.Form]:
    """L less the total derivative, and its first and second variations."""
    deviation, rate, psi, forward, anchor, relaxed, d_rho, d_rate, d_psi = fields
    rho = rho_bar + deviation
    sigma_bar = abs(model.sigma(rho_bar)) + 1e-150
    p_bar = -2 * model.drift(rho_bar) / sigma_bar
    is_forward = ufl.conditional(ufl.gt(forward, 0.5), 1, 0)
    p = is_forward * grad(psi) + (1 - is_forward) * (p_bar - grad(psi))

    # In a void σ vanishes and ψ has no maximum. A floor under σ restores it. It acts only on
    # ψ's distance from an anchor, the last estimate, so its price dies away as that is renewed.
    usual = ufl.conditional(ufl.gt(model.least, 0), model.least, sigma_bar)
    floor = model.floor * ufl.max_value(usual, model.sigma(rho_bar + relaxed))
    padding = _padding(model.sigma(rho), floor)
    price = padding * model.dot(grad(psi - anchor), grad(psi - anchor)) / 2 * model.dx

    L = (psi * rate - hamiltonian(model, rho, p)) * model.dx - price

    u, v = ufl.TrialFunction(model.V), ufl.TestFunction(model.V)
    L_psi, L_rho = derivative(L, psi, v), derivative(L, deviation, v)
    K = -derivative(L_psi, psi, u)
    return {
        "L": L,
        "L_psi": L_psi,
        "L_rho": L_rho,
        "L_rate": derivative(L, rate, v),
        "K": K,
        "K_psi": -derivative(L_psi, psi, d_psi),
        "d_L_psi": derivative(L_psi, deviation, d_rho) + derivative(L_psi, rate, d_rate),
        "d_L_rho": derivative(L_rho, deviation, d_rho) + derivative(L_rho, psi, d_psi),
        "L_psi_rho": derivative(L_psi, deviation, u),
        "L_psi_rate": derivative(L_psi, rate, u),
        "price": price,
    }


def _padding(sigma: Expr, floor: Expr) -> Expr:
    """What lifts σ smoothly to at least floor/2; zero wherever σ is above the floor."""
    lifted = (floor + ufl.max_value(sigma, 0) ** 2 / floor) / 2
    return ufl.conditional(ufl.lt(sigma, floor), lifted - sigma, 0)
