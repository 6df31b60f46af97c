"""Where the reservoirs touch a mesh, and the densities that they hold."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ldf_fem.errors import InputError, concerning
from ldf_fem.mesh import periodic
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.reference import barycentric, basis, gauss_rule, just_inside
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.models import Model
from ldf_fem.physics.profiles import Profile, ProfileLike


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
        """The density at each node: NaN off the reservoirs, and the mean where two meet."""
        return self._at_nodes(nodes, self._densities)

    def weights_at_nodes(self, nodes: Nodes, weights: Mapping[str, float]) -> np.ndarray:
        """The same for a number on each reservoir, which is 0 unless given."""
        return self._at_nodes(nodes, lambda name, x: np.full(len(x), weights.get(name, 0.0)))

    def held_nodes(self, nodes: Nodes) -> dict[str, np.ndarray]:
        """The nodes of each reservoir."""
        return {
            name: np.unique(nodes.of_cell[nodes.mesh.nodes_on(facets, nodes.degree)])
            for name, facets in self.contacts(nodes.mesh).items()
        }

    def just_inside(self, mesh: SimplexMesh) -> dict[str, np.ndarray]:
        """[point, axis] many places along each reservoir, on the domain's side of it."""
        found: dict[str, list[np.ndarray]] = {}
        for name, cells, corner in self._facets(mesh):
            points = just_inside(_dense_facet_rule(mesh.dimension, corner)[0])
            x = basis(mesh.order, points) @ mesh.nodes[cells]
            found.setdefault(name, []).append(x.reshape(-1, mesh.dimension))
        return {name: np.vstack(parts) for name, parts in found.items()}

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
            sums[held] += values(name, nodes.x[held])
            counts[held] += 1
        sums, counts = (np.bincount(nodes.masters, a)[nodes.masters] for a in (sums, counts))
        return np.divide(sums, counts, out=np.full(nodes.count, np.nan), where=counts > 0)

    def misfit(self, nodes: Nodes) -> np.ndarray:
        """For each cell, the error of interpolating the densities, as a share of their mean."""
        mesh = nodes.mesh
        errors, area = np.zeros(len(mesh.cells)), 0.0
        for name, cells, corner in self._facets(mesh):
            areas = mesh.volumes[cells] / mesh.diameters[cells]
            area += areas.sum()
            if mesh.dimension > 1 and not self.profiles[name].is_constant:
                points, weights = _dense_facet_rule(mesh.dimension, corner)
                on_facet = mesh.nodes_on(np.arange(mesh.dimension + 1) == corner, nodes.degree)
                exact = self._densities(name, basis(mesh.order, points) @ mesh.nodes[cells])
                nodal = self._densities(name, nodes.x[nodes.of_cell[cells][:, on_facet]])
                fitted = nodal @ basis(nodes.degree, points)[:, on_facet].T
                errors[cells] += areas * np.abs((exact - fitted) @ weights)
        return errors / area

    def check(self, mesh: SimplexMesh, must_move: bool) -> tuple[float, float]:
        """The least and greatest density, if every piece of the mesh has a proper steady state.

        Args:
            must_move: Refuse one that is empty or full, which only a start can make sense of.
        """
        periodic.masters(mesh, mesh.order)  # refuses sides that don't match
        pieces = periodic.pieces(mesh)
        lowest, highest = np.full(pieces.max() + 1, np.inf), np.full(pieces.max() + 1, -np.inf)
        for name, cells, corner in self._facets(mesh):
            points, _ = _dense_facet_rule(mesh.dimension, corner)
            densities = self._densities(name, basis(mesh.order, points) @ mesh.nodes[cells])
            np.minimum.at(lowest, pieces[cells], densities.min(axis=1))
            np.maximum.at(highest, pieces[cells], densities.max(axis=1))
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

    def _facets(self, mesh: SimplexMesh) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each reservoir's name, and its cells grouped by the corner opposite the contact."""
        for name, facets in self.contacts(mesh).items():
            for corner in range(mesh.dimension + 1):
                yield name, np.flatnonzero(facets[:, corner]), corner

    @concerning("reservoirs")
    def _densities(self, name: str, x: np.ndarray) -> np.ndarray:
        flat = x.reshape(-1, x.shape[-1])
        profile = self.profiles[name]
        return require_in_range(self._model, profile.label, profile.values(flat), flat).reshape(
            x.shape[:-1]
        )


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


def _dense_facet_rule(dimension: int, corner: int) -> tuple[np.ndarray, np.ndarray]:
    """Reference points on the facet opposite a corner, and weights that sum to 1."""
    if dimension == 1:
        points, weights = np.zeros((1, 0)), np.ones(1)
    else:
        points, weights = gauss_rule(dimension - 1, {2: 127, 3: 20}[dimension])
    return np.insert(barycentric(points), corner, 0, axis=1)[:, 1:], weights / weights.sum()
