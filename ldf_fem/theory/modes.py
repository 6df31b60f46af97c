"""A system's normal modes, resolved to a tolerance."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.adaptivity import top_degree
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.parallel import Layout, total
from ldf_fem.physics.profiles import Profile, ProfileLike
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.system import System
from ldf_fem.progress import report
from ldf_fem.results.solution import ModeShapes
from ldf_fem.theory.local_equilibrium import LocalEquilibrium
from ldf_fem.theory.spectrum import DEGENERATE, Spectrum, spectrum

MODES_AIM = 1e-8
MOST_MODES = 200
_DEGREES = {1: 7, 2: 6, 3: 6}
_MOST_NODES = {1: 100_000, 2: 200_000, 3: 30_000}  # over all the rounds, for a few modes
_MOST_ROUNDS = 12
_CAUTION = 10
_FAMILIES: weakref.WeakKeyDictionary[System, dict[int, "ModeFamily"]]
_FAMILIES = weakref.WeakKeyDictionary()


class Modes:
    """The slowest normal modes: small fluctuations grow as ρᵢ exp(λᵢ t), with momentum ρ̂ᵢ.

    Index 0 is the slowest mode, the paper's ρ₁. Every method is collective.

    Attributes:
        eigenvalues: The λᵢ, ascending.
        error_estimate: Their largest relative error.
        converged: Whether that is within the tolerance.
    """

    def __init__(self, resolved: Spectrum, count: int, error: float, tolerance: float) -> None:
        self.spectrum, self._state = resolved, resolved.state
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

    def shapes(self) -> ModeShapes:
        """The ρᵢ as plain data, for pictures."""
        state, densities = self._state, self._state.assembler.nodal(self._densities)
        contacts = state.reservoirs.contacts(state.nodes.mesh)
        return ModeShapes(state.space.comm, state.nodes, densities, self.eigenvalues, contacts)

    @cached_property
    def _duals(self) -> np.ndarray:
        return dual_basis(self._state, self._densities)

    def _function(self, unknowns: np.ndarray, name: str) -> dolfinx.fem.Function:
        return self._state.space.function(self._state.assembler.nodal(unknowns), name)


def dual_basis(state: SteadyState, functions: np.ndarray) -> np.ndarray:
    """[mode, unknown] the rows that give a function's amplitudes; the modes aren't orthogonal."""
    loads = np.array([state.mass.times(row) for row in functions])
    gram = state.assembler.dot(loads, functions.T)
    norms = np.sqrt(np.diag(gram))
    if not norms.all() or np.linalg.cond(gram / np.outer(norms, norms)) > 1e10:
        raise InputError("the basis is linearly dependent, at least on this mesh", subject="modes")
    return np.linalg.solve(gram, loads)


def resolve_modes(system: System, count: int, tolerance: float) -> Modes:
    """Refine until the modes' squared error in energy, that of the λᵢ, is small. Collective."""
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= count <= MOST_MODES:
        raise InputError(f"the number of modes must be from 1 to {MOST_MODES}, not {count!r}")
    if system.model.has_field:
        fault = "normal modes need a model without a field, which makes them complex"
        raise InputError(fault, subject="field")
    dimension, layout = system.domain.dimension, Layout.split(system.comm, 1)
    mesh, degree = system.first_mesh(tolerance), _DEGREES[dimension]
    if dimension == 3 and mesh.node_estimate(degree) > _MOST_NODES[3] / 4:
        mesh = system.first_mesh(max(tolerance, 1e-3))  # a truer boundary would cost the degree
    while degree > 2 and mesh.node_estimate(degree) > _MOST_NODES[dimension] / 4:
        degree -= 1
    while mesh.node_estimate(degree) < 10 * count + 30:
        mesh = refine(mesh, np.ones(len(mesh.cells), dtype=bool))
    goal = max(0.9 * min(tolerance, DEGENERATE / 10), 1e-13)
    nodes_left = _MOST_NODES[dimension] / max(1, count / 10) ** 0.5
    for _ in range(_MOST_ROUNDS):
        resolved = spectrum(system.steady_state(mesh, degree, layout), count)
        errors, nodes = _unresolved(resolved), resolved.state.nodes.count
        errors += 4 * system.texture.unresolved(mesh, degree) * mesh.volumes / mesh.volumes.sum()
        error = errors.sum() + 2 * mesh.geometry_error + 1e-12
        report(system.comm, f"modes on {nodes} nodes: relative error {error:.1e}")
        if errors.sum() <= goal:
            break
        # If the whole step is too dear, a part of it may still be had.
        aims, nodes_left = (goal, errors.sum() / 4, errors.sum() / 1.2), nodes_left - nodes
        meshes = map(system.adapted, [mesh] * len(aims), [errors / aim for aim in aims])
        if not (finer := next((m for m in meshes if m.node_estimate(degree) <= nodes_left), None)):
            break
        mesh = finer
    return Modes(resolved, count, float(error), tolerance)


def _unresolved(resolved: Spectrum) -> np.ndarray:
    """For each cell, the greatest share of a mode's energy that lies beyond the degree."""
    state = resolved.state
    mesh, degree, mine = state.nodes.mesh, state.nodes.degree, state.space.cells
    integrals, top_two = state.cell_integrals(), top_degree(mesh.dimension, degree, 2)

    def energy(u: np.ndarray) -> np.ndarray:
        return np.abs(integrals.gradient_product(u, u))

    def whole(by_cell: np.ndarray) -> float:
        return state.space.comm.allreduce(by_cell.sum()) or 1.0

    # The modes feel ρ̄'s values, not its energy, which is infinite where two reservoirs meet.
    steady, errors = state.nodal[state.nodes.of_cell[mine]], np.zeros(len(mesh.cells))
    top = integrals.top(steady)
    errors[mine] = integrals.product(top, top) / whole(integrals.product(steady, steady))
    for mode in map(state.assembler.by_cell, [*resolved.densities, *resolved.momenta]):
        top = energy(integrals.top(mode))
        decay = top / np.maximum(energy(mode @ top_two.T), 1e-300)
        # The next degree takes its share at that rate; at a singularity, so do many more.
        beyond = top * np.minimum(_CAUTION * decay, degree / 2)
        errors[mine] = np.maximum(errors[mine], beyond / whole(energy(mode)))
    return total(state.space.comm, errors)


def mode_family(system: System, count: Any) -> "ModeFamily":
    """The family of the slowest modes, found once for each system. Collective."""
    families = _FAMILIES.setdefault(system, {})
    if count is True or count not in families:
        families[count] = ModeFamily(system, count)
    return families[count]


class ModeFamily:
    """The same modes on whichever discretisation a solve comes to."""

    def __init__(self, system: System, count: int) -> None:
        self.count = count
        resolved = resolve_modes(system, count, DEGENERATE / 10).spectrum
        self._clusters: Sequence[int] = resolved.clusters
        self.mesh: SimplexMesh = resolved.state.nodes.mesh
        self._found: weakref.WeakKeyDictionary[SteadyState, np.ndarray]
        self._found = weakref.WeakKeyDictionary()

    def on(self, state: SteadyState) -> np.ndarray:
        """[mode, unknown] the ρᵢ. Collective."""
        if state not in self._found:
            self._found[state] = spectrum(state, self.count, self._clusters).densities
        return self._found[state][: self.count]
