"""Where the reservoirs touch a mesh, and the densities that they hold."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ldf_fem.errors import InputError, concerning
from ldf_fem.mesh import periodic
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import barycentric, basis, gauss_rule, just_inside, lagrange
from ldf_fem.mesh.refinement import split_edges
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.models import Model
from ldf_fem.physics.profiles import Profile, ProfileLike
from ldf_fem.quadrature.on_facets import FacetRule, facet_rule, steps_on_edges

_INWARD, _JUMP = 1e-7, 1e-5  # so small a step along a facet, and so large a change: a jump
_TOLERANCE = {2: 1e-8, 3: 1e-4}  # of the rule that checks how well the nodes hold a formula


class Reservoirs:
    """Densities by boundary name. A name overrides `all`, and a later name an earlier one."""

    def __init__(
        self, densities: Mapping[str | int, ProfileLike], model: Model, dimension: int
    ) -> None:
        if not isinstance(densities, Mapping) or not densities:
            raise InputError("no reservoir: give the density on at least one boundary, by name")
        self._model = model
        self.profiles = {
            str(name): Profile(densities[name], f"reservoir {str(name)!r}", dimension)
            for name in sorted(densities, key=lambda name: name != WHOLE_BOUNDARY)
        }
        self._sampled = functools.lru_cache(2)(self._samples)
        self.cut_at_jumps = functools.lru_cache(4)(self._cut_at_jumps)

    def contacts(self, mesh: SimplexMesh) -> dict[str, np.ndarray]:
        """For each reservoir, [cell, corner] whether it holds the facet opposite that corner."""
        contacts: dict[str, np.ndarray] = {}
        for name in self.profiles:
            if name in mesh.objections:
                raise InputError(f"{name!r} cannot be a reservoir: {mesh.objections[name]}")
            facets = mesh.boundary(name)
            if (facets & mesh.glued).any():
                facets = _off_periodic_sides(name, facets & ~mesh.glued)
            if not facets.any():
                raise InputError(f"the boundary {name!r} has no facets in the mesh")
            contacts = {other: held & ~facets for other, held in contacts.items()} | {name: facets}
        return contacts

    def numbered(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] the number, from 1, of the reservoir on the opposite facet; or 0."""
        contacts = list(self.contacts(mesh).values())
        return np.tensordot(np.arange(1, len(contacts) + 1), contacts, 1)

    def at_nodes(self, nodes: Nodes) -> np.ndarray:
        """The density at each node: NaN off the reservoirs, and the mean where it jumps."""

        def mean(name: str, held: np.ndarray) -> np.ndarray:
            (numbers, values), own = (
                self._by_facet(nodes, name),
                self._densities(name, nodes.x[held]),
            )
            is_on, places = ~np.isnan(values), np.searchsorted(held, numbers)
            shifts = values[is_on] - own[places[is_on]]
            return own + np.bincount(places[is_on], shifts) / np.bincount(places[is_on])

        return self._at_nodes(nodes, mean)

    def weights_at_nodes(self, nodes: Nodes, weights: Mapping[str, float]) -> np.ndarray:
        """The same for a number on each reservoir, which is 0 unless given."""
        return self._at_nodes(nodes, lambda name, held: np.full(len(held), weights.get(name, 0.0)))

    def jump_corners(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] whether a reservoir's own density jumps there."""
        nodes, found = Nodes(mesh, 1), [np.empty(0)]
        for name in (name for name, profile in self.profiles.items() if _is_formula(profile)):
            numbers, values = self._by_facet(nodes, name)
            numbers, values = numbers[~np.isnan(values)], values[~np.isnan(values)]
            found.append(
                numbers[
                    np.abs(values - self._densities(name, nodes.x[numbers]))
                    > _JUMP * np.abs(values)
                ]
            )
        return np.isin(nodes.of_cell, np.concatenate(found))

    def held_nodes(self, nodes: Nodes) -> dict[str, np.ndarray]:
        """The nodes of each reservoir."""
        return {
            name: np.unique(nodes.of_cell[nodes.mesh.nodes_on(facets, nodes.degree)])
            for name, facets in self.contacts(nodes.mesh).items()
        }

    def just_inside(self, mesh: SimplexMesh) -> dict[str, np.ndarray]:
        """[point, axis] many places along each reservoir, on the domain's side of it."""
        found = {}
        for name, facets in self.contacts(mesh).items():
            cells, opposite = np.nonzero(facets)
            rule = _dense_rule(mesh.dimension, opposite)
            found[name] = mesh.positions(cells[rule.facets], just_inside(rule.points))
        return found

    def differ_on_a_piece(self, mesh: SimplexMesh, weights: Mapping[str, float]) -> bool:
        """Whether particles can pass between two reservoirs of different weights."""
        seen = {
            (piece, weights.get(name, 0.0))
            for name, facets in self.contacts(mesh).items()
            for piece in np.unique(periodic.pieces(mesh)[facets.any(axis=1)])
        }
        return len(seen) > len({piece for piece, _ in seen})

    def _at_nodes(
        self, nodes: Nodes, values: Callable[[str, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        sums, counts = np.zeros(nodes.count), np.zeros(nodes.count)
        for name, held in self.held_nodes(nodes).items():
            sums[held] += values(name, held)
            counts[held] += 1
        sums, counts = (np.bincount(nodes.masters, a)[nodes.masters] for a in (sums, counts))
        return np.divide(sums, counts, out=np.full(nodes.count, np.nan), where=counts > 0)

    def _cut_at_jumps(self, mesh: SimplexMesh) -> SimplexMesh:
        """A plane mesh, with a vertex wherever a reservoir's formula jumps."""
        cuts = [(np.empty((0, 2), dtype=np.int64), np.empty(0))]
        for name, facets in self.contacts(mesh).items() if mesh.dimension == 2 else ():
            if _is_formula(profile := self.profiles[name]) and facets.any():
                (cells, rule, _), opposite = self._sampled(mesh)[name], np.nonzero(facets)[1]
                cuts.append(steps_on_edges(mesh, cells, opposite, profile.values, rule))
        return split_edges(mesh, *map(np.concatenate, zip(*cuts, strict=True)))

    def misfit(self, nodes: Nodes) -> np.ndarray:
        """For each cell, the error of interpolating the densities, as a share of their mean."""
        mesh = nodes.mesh
        errors, area = np.zeros(len(mesh.cells)), 0.0
        for name, (cells, rule, exact) in self._sampled(mesh).items():
            areas = mesh.volumes[cells] / mesh.diameters[cells]
            area += areas.sum()
            if mesh.dimension > 1 and not self.profiles[name].is_constant:
                nodal = np.nan_to_num(self._by_facet(nodes, name)[1])[rule.facets]
                misses = exact - np.einsum("pn,pn->p", basis(nodes.degree, rule.points), nodal)
                np.add.at(
                    errors, cells, areas * np.abs(np.bincount(rule.facets, rule.shares * misses))
                )
        return errors / area

    def check(self, mesh: SimplexMesh, must_move: bool) -> tuple[float, float]:
        """The least and greatest density, if every piece of the mesh has a proper steady state.

        Args:
            must_move: Refuse one that is empty or full, which only a start can make sense of.
        """
        periodic.masters(mesh, mesh.order)  # refuses sides that don't match
        pieces = periodic.pieces(mesh)
        lowest, highest = np.full(pieces.max() + 1, np.inf), np.full(pieces.max() + 1, -np.inf)
        for cells, rule, densities in self._sampled(mesh).values():
            np.minimum.at(lowest, pieces[cells[rule.facets]], densities)
            np.maximum.at(highest, pieces[cells[rule.facets]], densities)
        low, high = self._model.range
        for faulty, fault in (
            (np.isinf(lowest), "touches no reservoir, so it has no unique steady state"),
            ((highest <= low) | (lowest >= high), "is held on the range's bound: nothing moves"),
        )[: 1 + must_move]:
            if faulty.any():
                where = describe_point(mesh.corners[faulty[pieces]][0].mean(axis=0))
                raise InputError(
                    f"the piece of the domain around {where} {fault}", subject="reservoirs"
                )
        return float(lowest.min()), float(highest.max())

    def _by_facet(self, nodes: Nodes, name: str) -> tuple[np.ndarray, np.ndarray]:
        """[facet, node] its cell's nodes, and their densities as it sees them; NaN off it."""
        mesh, corners = nodes.mesh, np.eye(nodes.mesh.dimension + 1)
        cells, opposite = np.nonzero(self.contacts(mesh)[name])
        numbers, is_on = nodes.of_cell[cells], mesh.nodes_on(corners[opposite] > 0, nodes.degree)
        values = np.full(numbers.shape, np.nan)
        values[is_on] = own = self._densities(name, nodes.x[numbers[is_on]])
        if _is_formula(self.profiles[name]):
            facets, local = np.nonzero(is_on)
            points = lagrange(mesh.dimension, nodes.degree).points[local]
            middles = (1 - corners[opposite[facets], 1:]) / mesh.dimension
            near = self._densities(
                name, mesh.positions(cells[facets], points + _INWARD * (middles - points))
            )
            values[is_on] = np.where(
                np.abs(near - own) > _JUMP * np.abs(own).max(initial=0), near, own
            )
        return numbers, values

    @concerning("reservoirs")
    def _samples(self, mesh: SimplexMesh) -> dict[str, tuple[np.ndarray, FacetRule, np.ndarray]]:
        """For each reservoir: the cell of each facet, a rule on those, and the densities there."""
        found = {}
        for name, facets in self.contacts(mesh).items():
            profile, (cells, opposite) = self.profiles[name], np.nonzero(facets)
            if _is_formula(profile) and mesh.dimension > 1 and len(cells):
                bounds = functools.partial(profile.bounds, rho_bar=(np.zeros(1),) * 2)
                tolerance = _TOLERANCE[mesh.dimension]
                rule = facet_rule(mesh, cells, opposite, profile.values, bounds, tolerance)
            else:
                rule = _dense_rule(mesh.dimension, opposite, profile.is_constant)
            x = mesh.positions(cells[rule.facets], rule.points)
            found[name] = cells, rule, self._densities(name, x)
        return found

    @concerning("reservoirs")
    def _densities(self, name: str, x: np.ndarray) -> np.ndarray:
        flat = x.reshape(-1, x.shape[-1])
        profile = self.profiles[name]
        return require_in_range(self._model, profile.label, profile.values(flat), flat).reshape(
            x.shape[:-1]
        )


def _is_formula(profile: Profile) -> bool:
    return profile.text is not None and not profile.is_constant


def _off_periodic_sides(name: str, rest: np.ndarray) -> np.ndarray:
    """What `all` means on a periodic domain; no other name may touch such a side."""
    if name == WHOLE_BOUNDARY and rest.any():
        return rest
    cause = "every side is periodic" if name == WHOLE_BOUNDARY else f"{name!r} is a periodic side"
    raise InputError(
        f"{cause}, and such a side cannot be a reservoir. A reservoir is still needed, on another "
        "side: without one the mass is fixed, and there is no unique steady state"
    )


def require_in_range(
    model: Model, label: str, densities: np.ndarray, x: np.ndarray, slack: np.ndarray | float = 0.0
) -> np.ndarray:
    """The densities at `x`, clipped to the range if they leave it by rounding or by `slack`."""
    clipped = np.clip(densities, *model.range)
    excess = np.abs(densities - clipped) - slack - 1e-12 * np.abs(densities).max(initial=0)
    if np.any(excess > 0):
        worst = excess.argmax()
        low, high = model.range
        raise InputError(
            f"{label} is {densities[worst]:.6g} at {describe_point(x[worst])}, "
            f"outside the model's range [{low:g}, {high:g}]"
        )
    return clipped


def _dense_rule(dimension: int, opposite: np.ndarray, is_constant: bool = False) -> FacetRule:
    """One Gauss rule on each of the facets opposite these corners."""
    if dimension == 1:
        points, weights = np.zeros((1, 0)), np.ones(1)
    else:
        points, weights = gauss_rule(
            dimension - 1, 1 if is_constant else {2: 127, 3: 20}[dimension]
        )
    by_corner = [np.insert(barycentric(points), i, 0, axis=1)[:, 1:] for i in range(dimension + 1)]
    return FacetRule(
        np.arange(len(opposite)).repeat(len(weights)),
        np.array(by_corner)[opposite].reshape(-1, dimension),
        np.tile(weights / weights.sum(), len(opposite)),
    )
