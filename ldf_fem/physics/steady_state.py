"""The steady state ρ̄ on one mesh and degree, with the operators that act about it."""

import functools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from scipy.integrate import cumulative_trapezoid

from ldf_fem.algebra.assembly import Assembler
from ldf_fem.algebra.compiler import Bound, Writer, bind
from ldf_fem.algebra.linear import OPTIONS_PREFIX, Operator, configure, reason_name
from ldf_fem.algebra.slices import SliceAssembler
from ldf_fem.errors import InputError, SolverError
from ldf_fem.mesh.adaptivity import CellIntegrals
from ldf_fem.mesh.space import Nodes, Space
from ldf_fem.parallel import Layout, shared_failure, total
from ldf_fem.physics.medium import Medium
from ldf_fem.physics.models import Model
from ldf_fem.physics.reservoirs import Reservoirs
from ldf_fem.physics.symbols import Symbols, symbols_for

_SOLVED = 1e5


class SteadyState:
    """ρ̄ and the discretisation that carries it. Making one is collective.

    Args:
        inset: How far the reservoirs are kept from the bounds of the range.

    Attributes:
        function: ρ̄ on this rank's part of the mesh.
        nodal: ρ̄ at all the nodes.
        reservoir_misfit: [cell] how badly the nodes hold the reservoirs' densities.
        conductivity, field_strength: k and |E|, uniform or as their means in this rank's cells.
        mass: ∫ u v.
    """

    def __init__(
        self,
        model: Model,
        medium: Medium,
        reservoirs: Reservoirs,
        nodes: Nodes,
        layout: Layout,
        inset: float,
    ) -> None:
        self.model, self.reservoirs, self.nodes, self.layout = model, reservoirs, nodes, layout
        mesh, self.medium = nodes.mesh, medium
        with shared_failure(layout.world):
            held = np.clip(
                reservoirs.at_nodes(nodes), model.range[0] + inset, model.range[1] - inset
            )
            self.reservoir_misfit = reservoirs.misfit(nodes)
        self.is_pinned = ~np.isnan(held)
        if self.is_pinned.all():
            fault = "the reservoirs pin every node: take a finer mesh or a higher degree"
            raise InputError(fault, subject="discretization")
        self.space = Space(nodes, layout.space)

        self.function = dolfinx.fem.Function(self.space.V, name="rho_bar")
        self.symbols = symbols_for(model, mesh.dimension, mesh.order, nodes.degree)
        self._sample_medium()
        self._forms, constants = self.bind(_steady_forms)
        self._field = constants[self.symbols.E]
        self.assembler = Assembler(self.space, self.is_pinned, self._forms["mass"])

        self._solve_without_field(held)
        if model.has_field or model.D.variables:
            self._solve_nonlinear()
        self.nodal = self.space.values(self.function)
        self.mass = self.operator(self._forms["mass"])
        self.resolvents: dict[tuple[float, bool], Operator] = {}

    def bind(self, write: Writer, *functions: dolfinx.fem.Function) -> Bound:
        """The forms `write(symbols, rho_bar, *others)` on this space. Collective."""
        return bind(
            write,
            self.symbols,
            self.space,
            [self.function, *functions, *self._medium_functions],
            self.layout.world,
        )

    def operator(self, form: dolfinx.fem.Form, symmetric: bool = True) -> Operator:
        """A bilinear form on the unknowns. Collective in space."""
        return self.assembler.operator(self.assembler.matrix(form), symmetric)

    @cached_property
    def slice_assembler(self) -> SliceAssembler:
        return SliceAssembler(self.assembler, self.symbols.rule, self.nodal, self._samples)

    def cell_integrals(self, degrees: int = 1) -> CellIntegrals:
        return CellIntegrals(self.space, self.conductivity, degrees)

    @cached_property
    def laplacian(self) -> Operator:
        """∫ ∇u·∇v."""
        return self.operator(self._forms["laplacian"])

    @cached_property
    def stiffness(self) -> Operator:
        """∫ D(ρ̄) ∇u·∇v."""
        return self.operator(self._forms["stiffness"])

    @cached_property
    def noise(self) -> Operator:
        """∫ σ(ρ̄) ∇u·∇v."""
        return self.operator(self._forms["noise"])

    @cached_property
    def relaxation(self) -> Operator:
        """The noiseless dynamics, linearised: mass · δρ̇ = −relaxation · δρ."""
        if not (self.model.has_field or self.model.D.variables):
            return self.stiffness
        return self.operator(self._forms["jacobian"], symmetric=False)

    @cached_property
    def slowest_rate(self) -> float:
        """The slowest diffusive rate λ₁, roughly: it only sets the scale of time."""
        return self._least_rate(self.stiffness)

    @cached_property
    def slowest_relaxation(self) -> float:
        """The same with the field, which can pin a domain wall so weakly that it takes for ever."""
        return abs(self._least_rate(self.relaxation))

    @property
    def lingers(self) -> bool:
        """Whether the field makes some mode far slower than diffusion alone would."""
        return self.model.has_field and self.slowest_relaxation < self.slowest_rate / 3

    def _least_rate(self, operator: Operator) -> float:
        mode = np.ones(self.assembler.size)
        for _ in range(4):
            load = self.mass.times(mode)
            mode = operator.solve(load)
            rate = self.assembler.dot(mode, load) / self.assembler.dot(mode, self.mass.times(mode))
            mode *= rate
        # Ranks that differed in the last bit could round a shift differently.
        return self.layout.world.bcast(float(rate))

    def _resolvent(self, shift: float, drifts: bool = True) -> Operator:
        """relaxation + shift · mass, kept with its factorisation for the next solve.

        Args:
            drifts: Keep the field, which in a linear theory piles all mass up at a domain wall.
        """
        key = shift, drifts or not self.model.has_field
        if key not in self.resolvents:
            self.resolvents[key] = (self.relaxation if key[1] else self.stiffness).plus(
                shift, self.mass
            )
        return self.resolvents[key]

    def resolve(
        self, shifts: np.ndarray, rows: np.ndarray, how: str = "solve", drifts: bool = True
    ) -> np.ndarray:
        """Each row solved with the resolvent of its shift, by the `Operator`'s method named."""
        return self.mass.solve_each([self._resolvent(s, drifts) for s in shifts], rows, how)

    def harmonic(self, weights: Mapping[str, float]) -> np.ndarray:
        """[node] what has these values on the reservoirs, and diffuses no further. Collective."""
        held = self.reservoirs.weights_at_nodes(self.nodes, weights)
        function = self.space.function(np.nan_to_num(held))
        flux = self.bind(_flux_form, function)[0]["flux"]
        inside = np.zeros(self.assembler.size)
        for _ in range(2):
            inside -= self.stiffness.solve(self.assembler.vector(flux))
            self.assembler.fill(function, inside)
        return self.space.values(function)

    def transport(self, weight: np.ndarray) -> tuple[float, float, float]:
        """∫ J̄·∇w, the size of its terms, and ∫ σ(ρ̄) |∇w|², for w [node]. Collective."""
        forms = self.bind(_flux_form, self.space.function(weight))[0]
        parts = [
            dolfinx.fem.assemble_scalar(forms[name]) for name in ("mean", "energy", "variance")
        ]
        mean, energy, variance = self.layout.world.bcast(total(self.space.comm, np.array(parts)))
        return float(mean), float(abs(mean) + energy * np.abs(self.nodal).max()), float(variance)

    def roughness(self, unresolved: np.ndarray) -> np.ndarray:
        """[cell] the share of ρ̄'s gradient energy that lies in its top degree. Collective.

        Args:
            unresolved: [cell] the relative error in any energy, from the medium.
        """
        cells, energies = self.cell_integrals(), np.zeros((3, len(self.nodes.mesh.cells)))
        steady = self.nodal[self.nodes.of_cell[self.space.cells]]
        influence = self.stiffness.solve(self.mass.times(np.ones(self.assembler.size)))
        fields = cells.top(steady), steady, self.assembler.by_cell(influence)
        energies[:, self.space.cells] = [cells.gradient_product(u, u) for u in fields]
        floor = 1e-12 * cells.product(steady, steady) / self.nodes.mesh.extent**2
        energies[1, self.space.cells] += floor
        top, whole, felt = np.abs(total(self.space.comm, energies))
        shares = top / (whole.sum() or 1.0)
        # Where two reservoirs meet, the share never falls, but its influence on an integral does.
        shares = np.minimum(shares, np.sqrt(shares * felt / felt.sum()))
        density = whole / (whole.sum() or 1.0) + felt / felt.sum()
        return shares + density * unresolved

    def _sample_medium(self) -> None:
        (points, weights), cells, d = self.symbols.rule, self.space.cells, self.nodes.mesh.dimension
        self._samples, self._medium_functions = np.empty((len(cells), len(points), 0)), []
        self.conductivity, self.field_strength = (
            np.eye(d),
            np.linalg.norm(self.model.uniform_field or 0),
        )
        if self.symbols.medium is not None:
            with shared_failure(self.layout.world):
                values = self.medium.sampled(self.nodes.mesh, cells, points)
            means = np.tensordot(weights / weights.sum(), values, (0, 1))
            self.conductivity, self.field_strength = (
                means[:, :-1],
                np.linalg.norm(means[:, -1], axis=1),
            )
            self._samples = values.reshape(len(cells), len(points), d * (d + 1))
            element = self.symbols.medium.ufl_element()
            self._medium_functions = [self.space.sampled_function(element, self._samples)]

    def _solve_without_field(self, held: np.ndarray) -> None:
        """Kirchhoff's potential ∫ D dρ is harmonic. Exact for constant D, else a close start."""
        low, high = np.nanmin(held), np.nanmax(held)
        if low == high:
            self.function.x.array[:] = low
            return
        to_potential: Callable[..., Any] = np.asarray
        to_density = to_potential
        if self.model.D.variables:
            densities = np.linspace(low, high, 2001)
            D = self.model.diffusivity(np.clip(densities, *self.model.inner_range))
            potentials = cumulative_trapezoid(D, densities, initial=0)
            to_potential = functools.partial(np.interp, xp=densities, fp=potentials)
            to_density = functools.partial(np.interp, xp=potentials, fp=densities)
        held = held[self.space.node_of_dof]
        self.function.x.array[:] = to_potential(np.nan_to_num(held, nan=low))
        # With a constant D, the factorisation that `slowest_rate` needs anyway.
        is_constant, potential = not self.model.D.variables, to_potential(low)
        laplacian = self.stiffness if is_constant else self.operator(self._forms["laplacian"])
        for _ in range(2):  # the second pass removes the rounding of a matrix with tiny cells
            load = self.assembler.vector(self._forms["harmonic"])
            potential = potential - laplacian.solve(
                load * (self.model.diffusivity(low) if is_constant else 1)
            )
            self.assembler.fill(self.function, potential)
        self.assembler.fill(self.function, to_density(potential))
        np.copyto(self.function.x.array, held, where=~np.isnan(held))

    def _solve_nonlinear(self) -> None:
        """Newton's method, raising the field by steps if it fails in one."""
        field = self._field.value.copy()
        reached, step = 0.0, 1.0
        while reached < 1:
            start = self.function.x.array.copy()
            self._field.value[:] = min(reached + step, 1) * field
            failure = self._newton()
            if failure is None:
                reached, step = reached + step, 2 * step
            elif self.model.has_field and step > 1e-3:
                self.function.x.array[:], step = start, step / 4
            else:
                raise SolverError(f"no steady state was found ({failure})")

    def _newton(self) -> str | None:
        """Solve ∇·J = 0 from the present ρ̄; the reason, if that fails."""
        assembler, forms = self.assembler, self._forms

        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            assembler.fill(self.function, x.array_r)
            out.array[:] = assembler.vector(forms["residual"])

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
            assembler.fill(self.function, x.array_r)
            assembler.matrix(forms["jacobian"], matrix)

        matrix = assembler.matrix(forms["jacobian"])
        x, work = matrix.createVecs()
        x.array[:] = assembler.restrict(self.space.values(self.function))
        rounding = matrix.norm(PETSc.NormType.INFINITY) * x.norm() * np.finfo(float).eps
        snes = PETSc.SNES().create(self.space.comm)
        snes.setOptionsPrefix(OPTIONS_PREFIX)
        snes.setFunction(residual, work)
        snes.setJacobian(jacobian, matrix)
        snes.setTolerances(rtol=0.0, atol=1e-50, stol=1e-9, max_it=40)
        configure(snes.getKSP(), assembler.method, symmetric=False)
        snes.setFromOptions()
        snes.solve(None, x)
        assembler.fill(self.function, x.array_r)
        # Afresh, since SNES keeps a norm of 0 after a NaN.
        residual(snes, x, work)
        reason, norm = snes.getConvergedReason(), work.norm()
        snes.destroy()
        if not np.isfinite(norm):
            return "D or σ is not finite"
        # Measured against rounding, so that no option of SNES can pass a wrong ρ̄.
        is_solved = norm <= (_SOLVED if reason > 0 else 10) * rounding
        return None if is_solved else reason_name(PETSc.SNES, reason)


def _steady_forms(symbols: Symbols, rho: ufl.Coefficient) -> dict[str, ufl.Form]:
    u, v = ufl.TrialFunction(symbols.V), ufl.TestFunction(symbols.V)
    dx, grad, dot = symbols.dx, ufl.grad, symbols.dot
    residual = -dot(symbols.drift(rho), grad(v)) * dx
    return {
        "residual": residual,
        "jacobian": ufl.derivative(residual, rho, u),
        "harmonic": dot(grad(rho), grad(v)) * dx,
        "laplacian": dot(grad(u), grad(v)) * dx,
        "stiffness": symbols.D(rho) * dot(grad(u), grad(v)) * dx,
        "noise": symbols.sigma(rho) * dot(grad(u), grad(v)) * dx,
        "mass": u * v * dx,
    }


def _flux_form(symbols: Symbols, rho: ufl.Coefficient, w: ufl.Coefficient) -> dict[str, ufl.Form]:
    slope, dot, dx = ufl.grad(w), symbols.dot, symbols.dx
    return {
        "flux": symbols.D(rho) * dot(slope, ufl.grad(ufl.TestFunction(symbols.V))) * dx,
        "mean": dot(symbols.drift(rho), slope) * dx,
        "energy": symbols.D(rho) * dot(slope, slope) * dx,
        "variance": symbols.sigma(rho) * dot(slope, slope) * dx,
    }
