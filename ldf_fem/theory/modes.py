"""A system's normal modes, resolved to a tolerance."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral

import dolfinx
import numpy as np

from ldf_fem.domain.adaptivity import CellIntegrals
from ldf_fem.domain.refinement import refine
from ldf_fem.domain.simplices import SimplexMesh
from ldf_fem.errors import InputError
from ldf_fem.parallel import Layout, total
from ldf_fem.profiles import Profile, ProfileLike
from ldf_fem.progress import report
from ldf_fem.steady_state import SteadyState
from ldf_fem.system import Workshop
from ldf_fem.theory.local_equilibrium import LocalEquilibrium
from ldf_fem.theory.spectrum import DEGENERATE, Spectrum, spectrum

MOST_MODES = 200
_MOST_NODES = {1: 100_000, 2: 200_000, 3: 60_000}
_FAMILIES: weakref.WeakKeyDictionary[Workshop, dict[int, "ModeFamily"]]
_FAMILIES = weakref.WeakKeyDictionary()
_DEGREES = {1: 7, 2: 6, 3: 4}


class Modes:
    """The slowest normal modes: small fluctuations grow as ρᵢ exp(λᵢ t), with momentum ρ̂ᵢ.

    Index 0 is the slowest mode, the paper's ρ₁. Every method is collective.

    Attributes:
        eigenvalues: The λᵢ, ascending.
        error_estimate: Their largest relative error.
        converged: Whether that is within the tolerance.
    """

    def __init__(self, resolved: Spectrum, count: int, error: float, tolerance: float) -> None:
        self._spectrum, self._state = resolved, resolved.state
        self._densities, self._momenta = resolved.densities[:count], resolved.momenta[:count]
        self.eigenvalues = resolved.eigenvalues[:count]
        self.error_estimate, self.converged = error, error <= tolerance

    def __repr__(self) -> str:
        return f"<Modes with eigenvalues {np.array2string(self.eigenvalues, precision=6)}>"

    def density(self, index: int) -> dolfinx.fem.Function:
        """ρᵢ, with ∫ ρᵢ² = 1."""
        return self._function(self._densities[index], "rho")

    def momentum(self, index: int) -> dolfinx.fem.Function:
        """ρ̂ᵢ, at the size that drives ρᵢ."""
        return self._function(self._momenta[index], "rho_hat")

    def project(self, profile: ProfileLike) -> np.ndarray:
        """The amplitudes aᵢ for which ρ̄ + Σ aᵢ ρᵢ is nearest to the profile in L²."""
        shape = Profile(profile, "the profile", self._state.nodes.mesh.dimension, steady=True)
        deviation = LocalEquilibrium(self._state).integrate(shape, 1e-8).deviation
        return self._state.assembler.dot(self._duals, deviation)

    @cached_property
    def _duals(self) -> np.ndarray:
        return dual_basis(self._state, self._densities)

    def _function(self, unknowns: np.ndarray, name: str) -> dolfinx.fem.Function:
        return self._state.space.function(self._state.assembler.nodal(unknowns), name)


def dual_basis(state: SteadyState, basis: np.ndarray) -> np.ndarray:
    """[mode, unknown] the rows that give a function's amplitudes; the modes aren't orthogonal."""
    loads = np.array([state.mass.times(row) for row in basis])
    gram = state.assembler.dot(loads, basis.T)
    norms = np.sqrt(np.diag(gram))
    if not norms.all() or np.linalg.cond(gram / np.outer(norms, norms)) > 1e10:
        raise InputError("the basis is linearly dependent, at least on this mesh")
    return np.linalg.solve(gram, loads)


def resolve_modes(workshop: Workshop, count: int, tolerance: float) -> Modes:
    """Refine until the modes' squared error in energy, that of the λᵢ, is small. Collective."""
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= MOST_MODES:
        raise InputError(f"the number of modes must be from 1 to {MOST_MODES}, not {count!r}")
    if workshop.model.has_field:
        raise InputError("normal modes need a model without a field, which makes them complex")
    dimension, layout = workshop.domain.dimension, Layout.split(workshop.comm, 1)
    mesh, degree = workshop.first_mesh(tolerance), _DEGREES[dimension]
    while degree > 2 and mesh.node_estimate(degree) > _MOST_NODES[dimension] / 8:
        degree -= 1
    while mesh.node_estimate(degree) < 10 * count + 30:
        mesh = refine(mesh, np.ones(len(mesh.cells), dtype=bool))
    goal = min(tolerance, DEGENERATE / 10)
    while True:
        resolved = spectrum(workshop.steady_state(mesh, degree, layout), count)
        errors = _unresolved(resolved)
        error = errors.sum() + 2 * mesh.geometry_error + 1e-12
        nodes = resolved.state.nodes.count
        report(workshop.comm, f"modes on {nodes} nodes: relative error {error:.1e}")
        if errors.sum() > max(0.9 * goal, 1e-13):
            mesh = workshop.adapted(mesh, errors / goal)
            if mesh.node_estimate(degree) <= _MOST_NODES[dimension]:
                continue
        return Modes(resolved, count, float(error), tolerance)


def _unresolved(resolved: Spectrum) -> np.ndarray:
    """For each cell, the greatest share of a mode's energy that lies in its top degree."""
    state = resolved.state
    integrals, errors = CellIntegrals(state.space), np.zeros(len(state.nodes.mesh.cells))
    modes = map(state.assembler.by_cell, [*resolved.densities, *resolved.momenta])
    for mode in [*modes, state.nodal[state.nodes.of_cell[state.space.cells]]]:
        top, mine = integrals.top(mode), state.space.cells
        energy = integrals.gradient_product(mode, mode)
        energy += integrals.product(mode, mode) / state.nodes.mesh.extent**2
        whole = state.space.comm.allreduce(energy.sum()) or 1.0
        errors[mine] = np.maximum(errors[mine], integrals.gradient_product(top, top) / whole)
    # At a singularity, the next degrees would each take nearly as much again.
    return state.nodes.degree / 2 * total(state.space.comm, errors)


def mode_family(workshop: Workshop, count: int) -> "ModeFamily":
    """The family of the slowest modes, found once for each system. Collective."""
    families = _FAMILIES.setdefault(workshop, {})
    if count is True or count not in families:
        families[count] = ModeFamily(workshop, count)
    return families[count]


class ModeFamily:
    """The same modes on whichever discretisation a solve comes to."""

    def __init__(self, workshop: Workshop, count: int) -> None:
        self.count = count
        resolved = resolve_modes(workshop, count, DEGENERATE / 10)._spectrum
        self._clusters: Sequence[int] = resolved.clusters
        self.mesh: SimplexMesh = resolved.state.nodes.mesh
        self._found: weakref.WeakKeyDictionary[SteadyState, np.ndarray]
        self._found = weakref.WeakKeyDictionary()

    def on(self, state: SteadyState) -> np.ndarray:
        """[mode, unknown] the ρᵢ. Collective."""
        if state not in self._found:
            self._found[state] = spectrum(state, self.count, self._clusters).densities
        return self._found[state][: self.count]
