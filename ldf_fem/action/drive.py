"""A bias λ on the current, which enters the action only as ψ = λ · weight on the reservoirs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ldf_fem.physics.steady_state import SteadyState


class Drive(NamedTuple):
    """A bias; or a transfer Q = ∫∫ J·∇lift, at whatever bias that takes, starting from this one."""

    bias: float
    transfer: float | None = None


class Lift:
    """The reservoirs' weights, continued harmonically, on the slices that count. Collective.

    ψ is λ · lift plus a function that vanishes on the reservoirs, and only the latter meets ρ̇.
    The rest of ∫ ψρ̇ depends on the history's ends alone, which know it exactly.

    Attributes:
        nodal: [node] its values.
        block: [dof, slice] the same on this rank.
        conducts: Whether it varies; if not, all that is transferred is a change of mass.
        moments: [unknown] its integrals against the basis.
        mean, traffic: ∫ J̄·∇lift, and the size of the terms that make it up.
        variance: ∫ σ(ρ̄) |∇lift|², which is about that of the transfer in a unit of time.
    """

    def __init__(
        self, state: SteadyState, weights: Mapping[str, float], is_counted: np.ndarray
    ) -> None:
        self.nodal, self.is_counted = state.harmonic(weights), is_counted
        self.conducts = state.reservoirs.differ_on_a_piece(state.nodes.mesh, weights)
        values, slices = self.nodal[state.space.node_of_dof], state.slice_assembler
        self.block, self.moments = (
            np.outer(values, is_counted),
            slices.moments(slices.at_points(values)),
        )
        self.mean, self.traffic, self.variance = state.transport(self.nodal)

    def overlaps(self, rates: np.ndarray) -> np.ndarray:
        """[slice] this rank's part of ∫ lift · ρ̇, which the kernels count and must give back."""
        return self.is_counted * (rates @ self.moments)
