"""Where the reservoirs touch a mesh, and the densities that they hold."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ldf_fem.errors import InputError
from ldf_fem.mesh import periodic
from ldf_fem.mesh.field import describe_point
from ldf_fem.mesh.refinement import split_edges
from ldf_fem.mesh.simplices import WHOLE_BOUNDARY, SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.physics.contact import Contact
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
        self._on = functools.lru_cache(2)(self._contacts_on)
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
        each = self._on(nodes.mesh)
        return self._at_nodes(nodes, lambda name, held: each[name].at_nodes(nodes, held))

    def weights_at_nodes(self, nodes: Nodes, weights: Mapping[str, float]) -> np.ndarray:
        """The same for a number on each reservoir, which is 0 unless given."""
        return self._at_nodes(nodes, lambda name, held: np.full(len(held), weights.get(name, 0.0)))

    def jump_corners(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] whether a reservoir's own density jumps there."""
        return np.isin(mesh.cells, np.hstack([c.jump_vertices() for c in self._on(mesh).values()]))

    def held_nodes(self, nodes: Nodes) -> dict[str, np.ndarray]:
        """The nodes of each reservoir."""
        return {
            name: np.unique(nodes.of_cell[nodes.mesh.nodes_on(facets, nodes.degree)])
            for name, facets in self.contacts(nodes.mesh).items()
        }

    def just_inside(self, mesh: SimplexMesh) -> dict[str, np.ndarray]:
        """[point, axis] many places along each reservoir, on the domain's side of it."""
        return {name: contact.just_inside() for name, contact in self._on(mesh).items()}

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
        cuts = [contact.steps() for contact in self._on(mesh).values()]
        return split_edges(mesh, *map(np.concatenate, zip(*cuts, strict=True)))

    def misfit(self, nodes: Nodes) -> np.ndarray:
        """For each cell, the error of interpolating the densities, as a share of their mean."""
        errors, areas = zip(*(c.misfit(nodes) for c in self._on(nodes.mesh).values()), strict=True)
        return np.sum(errors, axis=0) / sum(areas)

    def check(self, mesh: SimplexMesh, must_move: bool) -> tuple[float, float]:
        """The least and greatest density, if every piece of the mesh has a proper steady state.

        Args:
            must_move: Refuse one that is empty or full, which only a start can make sense of.
        """
        periodic.masters(mesh, mesh.order)  # refuses sides that don't match
        pieces = periodic.pieces(mesh)
        lowest, highest = np.full(pieces.max() + 1, np.inf), np.full(pieces.max() + 1, -np.inf)
        for contact in self._on(mesh).values():
            np.minimum.at(lowest, pieces[contact.cells], contact.densities)
            np.maximum.at(highest, pieces[contact.cells], contact.densities)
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

    def _contacts_on(self, mesh: SimplexMesh) -> dict[str, Contact]:
        return {
            name: Contact(mesh, facets, self.profiles[name], self._model)
            for name, facets in self.contacts(mesh).items()
        }


def _off_periodic_sides(name: str, rest: np.ndarray) -> np.ndarray:
    """What `all` means on a periodic domain; no other name may touch such a side."""
    if name == WHOLE_BOUNDARY and rest.any():
        return rest
    cause = "every side is periodic" if name == WHOLE_BOUNDARY else f"{name!r} is a periodic side"
    raise InputError(
        f"{cause}, and such a side cannot be a reservoir. A reservoir is still needed, on another "
        "side: without one the mass is fixed, and there is no unique steady state"
    )
