"""Integrals of a profile about the steady state: its free energy F and its finite-element part."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh.adaptivity import top_degree
from ldf_fem.mesh.field import Field, describe_point
from ldf_fem.mesh.space import Nodes, bisect
from ldf_fem.parallel import shared_failure, total
from ldf_fem.physics.features import Shape
from ldf_fem.physics.free_energy import FreeEnergy
from ldf_fem.physics.profiles import Interval, require_in_range
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.quadrature.adaptive import Rule, adapted_rule
from ldf_fem.quadrature.moments import Moments, by_cell
from ldf_fem.quadrature.on_data import data_rule
from ldf_fem.quadrature.overlay import DataCells

type Integrand = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
_NEAR = 1e-2  # a change of ρ̄ below this, relatively, acts on F as a smooth potential does


@dataclass(frozen=True)
class Integrals:
    """What the action needs to know of a final profile.

    Attributes:
        free_energy: F = ∫ f(ρ), which is φ in local equilibrium.
        deviation: [unknown] the L² projection of ρ − ρ̄.
        error: The effect on φ of the quadrature's error in both.
        rule: This rank's part of the quadrature.
        moments: Those of ρ − ρ̄.
    """

    free_energy: float
    deviation: np.ndarray
    error: float
    rule: Rule
    moments: Moments


class LocalEquilibrium:
    """The free energy about one discrete steady state. All the ranks share out its cells.

    Args:
        densities: Others that count as typical, besides the reservoirs'.

    Attributes:
        rho_bar: ρ̄, to evaluate anywhere.
        typical: A typical density.
        curvature: f″ there.
        room: How far that density can move before σ is another.
        scale: F's order of magnitude for a deviation as large as ρ̄ itself.
    """

    def __init__(self, state: SteadyState, densities: Sequence[float] = ()) -> None:
        self.state, self._comm = state, state.layout.world
        mesh = state.nodes.mesh
        steady = state.nodal[state.nodes.of_cell]
        self.rho_bar = _ClippedField(mesh, state.nodes.degree, steady, state.model.range)
        held = np.append(state.nodal[state.is_pinned], densities)
        self.typical = float(held.min() + held.max()) / 2
        self.free_energy = _free_energy(state.model, self.typical)
        self.density_scale = float(np.abs(np.append(state.nodal, densities)).max())
        gap = np.abs(np.subtract(state.model.range, self.typical)).min()
        self.room = float(min(gap, self.density_scale or 1.0))
        self.curvature = float(self.free_energy.curvature(self.typical))
        self.scale = float(mesh.volumes.sum() * self.curvature * self.density_scale**2)
        # ρ̄ is only this good, so a profile written in terms of it may overshoot by as much.
        self.slack = np.abs(steady @ top_degree(mesh.dimension, state.nodes.degree).T).max(axis=1)

    def integrate(self, shape: Shape, tolerance: float, like: Rule | None = None) -> Integrals:
        """Integrate a profile, however rough, to a relative tolerance. Collective.

        Args:
            like: A rule that was adapted to much the same profile on this mesh, to use again.
        """

        def integrand(cells: np.ndarray, points: np.ndarray, x: np.ndarray) -> np.ndarray:
            rho_bar = self.rho_bar.in_cells(cells, points)
            slack = self.slack[cells] if shape.follows_steady_state else 0.0
            rho = require_in_range(
                self.state.model, shape.label, shape.values(x, rho_bar), x, slack
            )
            deviation = rho - rho_bar
            features = deviation if shape.follows_steady_state else rho
            return np.array([features, deviation, self.free_energy.density(rho, rho_bar)])

        if like is None:
            rule = self.rule(integrand, shape, tolerance)
        else:
            with shared_failure(self._comm):
                parts = like.batches(100_000) or [slice(0)]
                values = np.hstack(
                    [integrand(like.cells[p], like.points[p], like.x[p]) for p in parts]
                )
            new, old = total(self._comm, np.abs([values, like.values]) @ like.weights)
            errors = like.errors * np.divide(new, old, out=np.ones(3), where=old > 0)
            rule = dataclasses.replace(like, values=values, errors=errors)
        _, deviation, density = rule.values
        with shared_failure(self._comm):
            if np.isinf(rule.errors[2]):
                raise InputError(
                    f"φ is infinite: over a whole region, {shape.label} lies on a bound of the "
                    "range that this model's free energy makes unreachable"
                    + "".join(f", as at {describe_point(x)}" for x in rule.x[np.isinf(density)][:1])
                )
        sums = [rule.weights @ density, rule.weights @ abs(deviation), *rule.errors[1:]]
        F, size, deviation_error, F_error = total(self._comm, np.array(sums))
        error = F_error + F * deviation_error / size if size else 0.0
        # A profile that owes nothing to ρ̄ can be carried to the degree that measures the error.
        more = (1 + (rule.x.shape[1] == 1)) * (not shape.follows_steady_state)
        moments = Moments.of(self.rho_bar, self.rho_bar.degree + more, rule, deviation, self._comm)
        return Integrals(F, self._projected(moments), error, rule, moments)

    def misfit_price(self, cost: float, lives: float = 1.0) -> np.ndarray:
        """[cell] how a cost may change with what the nodes miss of the reservoirs' densities.

        Args:
            lives: How many times over the cost feels a shift of ρ̄.
        """
        stiffness = lives * self.curvature * self.state.nodes.mesh.volumes.sum()
        misfit = self.state.reservoir_misfit
        return misfit * (3 * np.sqrt(2 * cost * stiffness) + stiffness * misfit.sum())

    def carried(self, known: Integrals) -> Integrals | None:
        """The same profile's, from those about much the same ρ̄ on this mesh; else None."""
        old, new = known.moments.on_own_nodes(known.moments.about, self.rho_bar)
        shift = self.free_energy.potential(old, new)
        is_near = np.abs(shift).max() < _NEAR * self.curvature * self.room
        if not is_near or self.state.nodes.degree > known.moments.degree:
            return None
        # f(ρ | new) = f(ρ | old) + f(old | new) + (f′(old) − f′(new)) (ρ − old)
        moments = known.moments.moved_to(self.rho_bar)
        change = np.vdot(shift, known.moments.values + moments.values) / 2
        F, error = known.free_energy + change, known.error + _NEAR * abs(change)
        return Integrals(F, self._projected(moments), error, known.rule, moments)

    def _projected(self, moments: Moments) -> np.ndarray:
        return self.state.mass.solve(self._folded(moments.against(self.state.nodes.degree)))

    def _folded(self, in_cells: np.ndarray) -> np.ndarray:
        nodes = self.state.nodes
        moments = np.bincount(nodes.of_cell.ravel(), in_cells.ravel(), nodes.count)
        return self.state.assembler.fold(moments)

    def rule(self, integrand: Integrand, shape: Shape, tolerance: float) -> Rule:
        """This rank's part of a rule for three rows: `shape`, a deviation, and f. Collective."""
        mesh, degree = self.state.nodes.mesh, self.state.nodes.degree
        noise = 1e-15 * self.density_scale
        floors = [
            noise * shape.follows_steady_state,
            noise,
            1e-22 * self.scale / mesh.volumes.sum(),
        ]

        def profile(cells: np.ndarray, points: np.ndarray, x: np.ndarray) -> np.ndarray:
            if not shape.follows_steady_state:
                return shape.values(x, x[:, 0])
            rho_bar = self.rho_bar.in_cells(cells, points)
            return shape.values(x, rho_bar) - rho_bar

        def enclosure(cells: np.ndarray, low: np.ndarray, high: np.ndarray) -> Interval | None:
            if not shape.follows_steady_state:
                return shape.bounds(low, high, (low[:, 0], low[:, 0]))
            # ρ̄ has no narrow features, and its variation would hide a faint target's.
            offsets = (low + high) / 2 - mesh.corners[cells, 0]
            centres = np.linalg.solve(mesh.chords[cells], offsets[..., None])[..., 0]
            rho_bar = self.rho_bar.in_cells(cells, centres)
            bounds = shape.bounds(low, high, (rho_bar, rho_bar))
            return bounds and (bounds[0] - rho_bar, bounds[1] - rho_bar)

        is_mine = bisect(mesh.corners.mean(axis=1), self._comm.size) == self._comm.rank
        with shared_failure(self._comm):
            rules = []
            if shape.data_cells is not None:
                profile(*Nodes(mesh, 2).sites, Nodes(mesh, 2).x)  # refuses data that fall short
                cells = np.flatnonzero(is_mine)
                problem = mesh, cells, shape.data_cells, integrand
                rules.append(data_rule(*problem, degree, tolerance, np.array(floors)))
                is_mine[rules[0].cells] = False
            # With their neighbours, since a jump found there may just clip one of our own cells.
            nearby = np.isin(mesh.cells, mesh.cells[is_mine]).any(axis=1)
            rule = adapted_rule(
                mesh,
                np.flatnonzero(nearby),
                integrand,
                degree=2 * degree + {1: 6, 2: 4, 3: 2}[mesh.dimension],
                tolerance=tolerance,
                profile=profile,
                enclosure=enclosure,
                floors=np.array(floors),
            )
        kept = is_mine[rule.cells]
        cells, points, x = rule.cells[kept], rule.points[kept], rule.x[kept]
        rule = Rule(cells, points, x, rule.weights[kept], rule.values[:, kept], rule.errors)
        return Rule.joined([*rules, rule])

    def project(self, rule: Rule, values: np.ndarray) -> np.ndarray:
        """[unknown] the L² projection of values on a rule's points. Collective."""
        return self.state.mass.solve(self.moments(rule, values))

    def missed(self, moments: Moments, projection: np.ndarray) -> np.ndarray:
        """[cell] the squared norm of what a deviation's projection leaves out. Collective."""
        return moments.squares_less(self.state.nodes.field(self.state.assembler.nodal(projection)))

    def moments(self, rule: Rule, values: np.ndarray) -> np.ndarray:
        """[unknown] the integrals of values on a rule's points against the basis. Collective."""
        nodes = self.state.nodes
        return self._folded(total(self._comm, by_cell(nodes.mesh, nodes.degree, rule, values)))

    def shape_of(self, deviation: np.ndarray, label: str) -> Shape:
        """The profile that differs from ρ̄ by these unknowns. Collective."""
        nodal = self.state.assembler.nodal(deviation)
        return _Deviation(label, self.state.nodes.field(nodal))

    def sampler(self, shape: Shape) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """A profile as a function of cells and reference points, which holds no solver alive."""
        mesh, rho_bar, bounds = self.state.nodes.mesh, self.rho_bar, self.state.model.range
        return lambda cells, points: np.clip(
            shape.values(mesh.positions(cells, points), rho_bar.in_cells(cells, points)), *bounds
        )


@dataclass
class _Deviation:
    label: str
    deviation: Field
    follows_steady_state: bool = True
    data_cells: DataCells | None = None

    def values(self, x: np.ndarray, rho_bar: np.ndarray) -> np.ndarray:
        return rho_bar + self.deviation(x.T)

    def bounds(self, low: np.ndarray, high: np.ndarray, rho_bar: Interval) -> Interval:
        return rho_bar  # a finite-element function hides nothing between the rule's points


@dataclass(frozen=True)
class _ClippedField(Field):
    bounds: tuple[float, float]

    def in_cells(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.clip(super().in_cells(cells, points), *self.bounds)


_free_energy = functools.lru_cache(maxsize=16)(FreeEnergy)
