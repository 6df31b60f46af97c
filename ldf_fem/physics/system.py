"""A model on a domain, held by reservoirs."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np

from ldf_fem.domain.domain import Domain
from ldf_fem.domain.gathering import from_mesh
from ldf_fem.errors import InputError
from ldf_fem.mesh.adaptivity import adapted, singular_corners
from ldf_fem.mesh.layers import layered
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import Nodes
from ldf_fem.parallel import Layout, abort_on_uncaught_error, shared_failure
from ldf_fem.physics.free_energy import FreeEnergy
from ldf_fem.physics.medium import Medium
from ldf_fem.physics.models import Model
from ldf_fem.physics.profiles import ProfileLike
from ldf_fem.physics.reservoirs import Reservoirs
from ldf_fem.physics.steady_state import SteadyState
from ldf_fem.physics.texture import Texture

_NODES_KEPT = 100_000
_STATES_KEPT = 16


class System:
    """A diffusive system held out of equilibrium by reservoirs.

    Making one is collective, as is every function that takes one. It keeps its meshes and
    steady states, so solve all the targets of a study on the same System.

    Args:
        model: D, σ, the range, the field and the conductivity.
        domain: A `Domain`, a DOLFINx mesh, or a DOLFINx mesh and its facet tags as a pair.
        reservoirs: The density on each boundary, by name or tag number; `"all"` is the whole
            boundary. The rest is wall.

    Raises:
        InputError: If these don't fit together.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain | dolfinx.mesh.Mesh | tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags],
        reservoirs: Mapping[Any, ProfileLike],
    ) -> None:
        abort_on_uncaught_error()
        if not isinstance(model, Model):
            raise InputError(f"the model must be SSEP, KMP, FREE or a Model, not {model!r}")
        self.model, self.domain = model, _as_domain(domain)
        dimension = self.domain.dimension
        self.comm, self.reservoirs = self.domain.comm, Reservoirs(reservoirs, model, dimension)
        self.medium = medium = Medium(model, dimension)
        self.texture = texture = Texture(medium)
        if medium.varies or medium.has_regions:
            self.domain = self.domain.following(texture.borders, texture.followed, medium.varies)
        mesh = self.domain.mesh()
        with shared_failure(self.comm):
            medium.check(mesh)
            texture.survey(mesh)
            self.span = self.reservoirs.check(mesh, False)  # their least and greatest density
        self._states: dict[tuple[SimplexMesh, int, Layout, float], SteadyState] = {}
        self._options: dict[str, Any] = {}
        self.layered = functools.lru_cache(_STATES_KEPT)(_layered)
        self._adapted = functools.lru_cache(_STATES_KEPT)(
            lambda how, mesh, errors: texture.followed(
                how(mesh, np.frombuffer(errors, np.float32).astype(float))
            )
        )

    def __repr__(self) -> str:
        held = {name: profile.text for name, profile in self.reservoirs.profiles.items()}
        return f"System({self.model!r}, {self.domain!r}, reservoirs={held})"

    @property
    def is_in_equilibrium(self) -> bool:
        """Whether the reservoirs all have one density, and there is no field."""
        low, high = self.span
        return high - low <= 1e-12 * abs(high) and not self.model.has_field

    @functools.cached_property
    def is_zero_range(self) -> bool:
        """Whether σ′ is proportional to D, over many decades of density, and there is no field."""
        low, high = self.model.range
        middle, size = np.mean(self.span), max(map(abs, self.span)) or 1.0
        reach = size * np.geomspace(1e-2, 1e3, 100)
        rho = np.concatenate([middle - reach, middle + reach])
        rho = rho[(low + 1e-3 * size < rho) & (rho < high - 1e-3 * size)]
        step = 1e-5 * np.maximum(size, np.abs(rho))
        with np.errstate(all="ignore"):
            slope = (self.model.mobility(rho + step) - self.model.mobility(rho - step)) / (2 * step)
            ratio = slope / self.model.diffusivity(rho)
            is_constant = len(rho) > 1 and np.ptp(ratio) <= 1e-4 * np.abs(ratio).max()
        return bool(is_constant) and not self.model.has_field

    @property
    def has_one_minimum(self) -> bool:
        """Whether theory rules out a second minimum, so that a search would be wasted."""
        return self.model.is_convex or self.is_in_equilibrium or self.is_zero_range

    def require_motion(self) -> None:
        """Refuse a steady state that is empty or full. Collective."""
        mesh = self.domain.mesh()
        if np.isin(self.span, self.model.range).any():
            with shared_failure(self.comm):
                self.reservoirs.check(mesh, must_move=True)

    def potential(self, rho: np.ndarray) -> np.ndarray:
        """f′, about a density in the middle of the reservoirs'."""
        return FreeEnergy(self.model, self._middle).potential(rho, self._middle)

    @property
    def _middle(self) -> float:
        middle = float(np.mean(self.span))
        return (
            float(np.mean(np.clip(self.model.range, middle - 1, middle + 1)))
            if middle in self.model.range
            else middle
        )

    def farthest_potential(self, side: int) -> float:
        """|f′| at an infinite density, low (0) or high (1), about the reservoirs' middle; or ∞."""
        if np.isfinite(self.model.range[side]):
            return np.inf
        far = self._middle + (2 * side - 1) * (abs(self._middle) or 1.0) * np.array([1e15, 1e30])
        near, further = np.abs(self.potential(far))
        return float(further) if further - near < 1e-3 * further else np.inf

    def use_options(self, petsc_options: Mapping[str, Any]) -> None:
        """Forget the steady states if their solvers were set up under other options."""
        if petsc_options != self._options:
            self._options = dict(petsc_options)
            self._states.clear()

    def first_mesh(self, tolerance: float, needed: Iterable[SimplexMesh] = ()) -> SimplexMesh:
        """The finest of those needed, or the coarsest with a true enough boundary. Collective."""
        if finest := max(needed, key=lambda mesh: len(mesh.cells), default=None):
            return finest
        mesh, accuracy = self.domain.mesh(), tolerance / (10 if self.domain.given else 20)
        mesh = mesh if mesh.geometry_error <= accuracy else self.domain.mesh(None, accuracy)
        with shared_failure(self.comm):
            return self.reservoirs.cut_at_jumps(mesh)

    def steady_state(
        self, mesh: SimplexMesh, degree: int, layout: Layout, inset: float = 0.0
    ) -> SteadyState:
        """The steady state on this mesh; the most recently used are kept. Collective."""
        key = (mesh, degree, layout, inset)
        state = self._states.pop(key, None)
        while len(self._states) >= _STATES_KEPT or (
            sum(kept.nodes.count for kept in self._states.values()) > _NODES_KEPT
        ):
            del self._states[next(iter(self._states))]
        self._states[key] = state or SteadyState(
            self.model, self.medium, self.reservoirs, Nodes(mesh, degree), layout, inset
        )
        return self._states[key]

    def singular_corners(self, mesh: SimplexMesh) -> np.ndarray:
        """[cell, corner] whether ρ̄ and the history may be singular there."""
        corners = singular_corners(mesh, self.reservoirs.numbered(mesh), self.texture.borders(mesh))
        return corners | self.reservoirs.jump_corners(mesh)

    def adapted(
        self, mesh: SimplexMesh, errors: np.ndarray, how: Callable[..., SimplexMesh] = adapted
    ) -> SimplexMesh:
        """`how(mesh, errors)`, giving the same mesh again for the same errors."""
        return self._adapted(how, mesh, errors.astype(np.float32).tobytes())


def checked_system(given: object) -> System:
    if not isinstance(given, System):
        raise InputError(f"expected a System, not {given!r}")
    return given


def _layered(
    mesh: SimplexMesh, facets: tuple[int, ...], cuts: tuple[float, ...]
) -> tuple[SimplexMesh, np.ndarray]:
    return layered(mesh, np.isin(mesh.facets, facets), np.array(cuts))


def _as_domain(given: object) -> Domain:
    match given:
        case Domain():
            return given
        case dolfinx.mesh.Mesh():
            return from_mesh(given)
        case (dolfinx.mesh.Mesh() as mesh, dolfinx.mesh.MeshTags() as tags):
            return from_mesh(mesh, tags)
    raise InputError(f"the domain must be a Domain or a DOLFINx mesh, not {given!r}")
