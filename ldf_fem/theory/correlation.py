"""The steady state's two-point correlation, C(x, y) = local(x) δ(x − y) + B(x, y)."""

import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from ldf_fem.domain.domain import Domain
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import locate
from ldf_fem.mesh.refinement import refine
from ldf_fem.mesh.simplices import SimplexMesh, node_estimate
from ldf_fem.parallel import Layout
from ldf_fem.physics.symbols import Symbols
from ldf_fem.physics.system import System

_NODES = {1: 3_000, 2: 8_000, 3: 4_000}
_MOST_NODES = {1: 100_000, 2: 100_000, 3: 40_000}  # some twenty factorisations are kept
_DEGREES = {1: 2, 2: 3, 3: 2}
_SHIFT_RATIO = 2.5


class Correlation:
    """N ⟨δρ(x) δρ(y)⟩ for small fluctuations. Every method is collective.

    Points are given as [point, axis], or in 1d as a plain list, alike on every rank.

    With A the relaxation, B solves the Lyapunov equation A B + B Aᵀ = Q, whose source
    Q(u, v) = ∫ (σ′/2D) J̄·∇(uv) vanishes in equilibrium. It is summed by alternating
    directions, one column at a time, so B is never stored.
    """

    def __init__(self, system: System, mesh_size: float | None) -> None:
        mesh, degree = _discretisation(system.domain, mesh_size)
        self._state = state = system.steady_state(mesh, degree, Layout.split(system.comm, 1))
        self._source = state.operator(state.bind(_source_form)[0]["source"])

        PETSc.garbage_cleanup(state.space.comm)  # frees the factorisations of earlier ones
        fastest = 100 * state.slowest_rate * (mesh.extent * degree / mesh.diameters.min()) ** 2
        count = int(np.log(fastest / state.slowest_rate) / np.log(_SHIFT_RATIO)) + 2
        self._shifts = np.geomspace(state.slowest_rate / 2, fastest, count)
        self._resolvents = [state.relaxation.plus(shift, state.mass) for shift in self._shifts]

    def local(self, x: ArrayLike) -> np.ndarray:
        """[point] the weight of δ(x − y), which is σ/2D at ρ̄(x)."""
        model = self._state.model
        rho = np.clip(self._sampler(x) @ self._state.nodal, *model.inner_range)
        return model.mobility(rho) / (2 * model.diffusivity(rho))

    def long_range(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """[point of x, point of y] B. Each y costs some fifty back-substitutions; x is free."""
        assembler, at_x, at_y = self._state.assembler, self._sampler(x), self._sampler(y)
        deltas = (assembler.fold(at_y[[row]].toarray()[0]) for row in range(at_y.shape[0]))
        return np.array([at_x @ assembler.nodal(self._column(delta)) for delta in deltas]).T

    def _column(self, load: np.ndarray) -> np.ndarray:
        mass, stages = self._state.mass, list(zip(self._shifts, self._resolvents, strict=True))
        responses = []
        for shift, resolvent in stages:
            responses.append(resolvent.transpose_solve(load))
            load = load - 2 * shift * mass.times(responses[-1])
        column = np.zeros_like(load)
        for shift, resolvent in reversed(stages):
            residual = self._source.times(responses.pop()) - mass.times(column)
            column += 2 * shift * resolvent.solve(residual)
        return column

    def _sampler(self, points: ArrayLike) -> sparse.csr_array:
        nodes = self._state.nodes
        refusal = InputError(f"expected finite points of shape (n, {nodes.mesh.dimension})")
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise refusal from None
        x = x.reshape(-1, 1) if nodes.mesh.dimension == 1 and x.ndim < 2 else np.atleast_2d(x)
        if x.shape[1:] != (nodes.mesh.dimension,) or not x.size or not np.isfinite(x).all():
            raise refusal
        return nodes.sampler(*locate(nodes.mesh, x))


def _discretisation(domain: Domain, mesh_size: float | None) -> tuple[SimplexMesh, int]:
    """The mesh and the degree; too fine a mesh is refused before it is made."""
    dimension, most = domain.dimension, _MOST_NODES[domain.dimension]
    cells = (
        len(domain.mesh(None, 1e-4).cells) if mesh_size is None else domain.cell_estimate(mesh_size)
    )
    degree = _DEGREES[dimension]
    while (nodes := node_estimate(cells, dimension, degree)) > most:
        if degree == 1 or mesh_size is not None:
            raise InputError(
                f"the correlation would need {nodes:.3g} nodes, and can take {most} in "
                f"{dimension}d: choose a larger mesh_size or a coarser mesh"
            )
        degree -= 1
    mesh = domain.mesh(mesh_size, 1e-4)
    while mesh_size is None and mesh.node_estimate(degree) < _NODES[dimension]:
        mesh = refine(mesh, mesh.diameters > mesh.diameters.max() / 1.5)
    return mesh, degree


def _source_form(symbols: Symbols, rho_bar: ufl.Coefficient) -> dict[str, ufl.Form]:
    u, v, rho = ufl.TrialFunction(symbols.V), ufl.TestFunction(symbols.V), ufl.variable(rho_bar)
    drive = ufl.diff(symbols.sigma(rho), rho) / (2 * symbols.D(rho_bar)) * symbols.drift(rho_bar)
    return {"source": symbols.dot(drive, ufl.grad(u * v)) * symbols.dx}
