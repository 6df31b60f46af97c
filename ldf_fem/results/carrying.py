"""A result's fields as Functions on the user's own mesh."""

import dolfinx
import numpy as np

from ldf_fem.domain.domain import Domain
from ldf_fem.errors import InputError
from ldf_fem.mesh.field import Field, locate
from ldf_fem.mesh.simplices import SimplexMesh
from ldf_fem.mesh.space import distribute
from ldf_fem.parallel import shared_failure

type Carrier = dolfinx.mesh.Mesh | dolfinx.fem.FunctionSpace | Domain

_INWARD = 1e-7  # of the way to its cell's centre, which puts a point on its own side of a slit


def carried(
    mesh: SimplexMesh, degree: int, values: np.ndarray, name: str, on: Carrier
) -> dolfinx.fem.Function:
    """Values [cell, node] or [cell, node, axis], interpolated. Collective on the carrier."""
    space, parts = _space(on, values.shape[2:]), np.moveaxis(np.atleast_3d(values), 2, 0)
    function = dolfinx.fem.Function(space, name=name, dtype=space.mesh.geometry.x.dtype)
    per_cell = len(space.element.interpolation_points)

    def evaluate(x: np.ndarray) -> np.ndarray:
        by_cell = x[: mesh.dimension].T.astype(float).reshape(-1, per_cell, mesh.dimension)
        inside = by_cell + _INWARD * (by_cell.mean(axis=1, keepdims=True) - by_cell)
        places = locate(mesh, inside.reshape(-1, mesh.dimension))
        return np.array([Field(mesh, degree, part).in_cells(*places) for part in parts])

    with shared_failure(space.mesh.comm):
        function.interpolate(evaluate)
    function.x.scatter_forward()
    return function


def _space(on: Carrier, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    if isinstance(on, Domain):
        if on.given is None:
            raise InputError("`on` is a geometry, which has no mesh of its own")
        on = distribute(on.given.mesh, on.comm)
    if isinstance(on, dolfinx.mesh.Mesh):
        return dolfinx.fem.functionspace(on, ("Lagrange", on.geometry.cmaps[0].degree, shape))
    if not isinstance(on, dolfinx.fem.FunctionSpace):
        raise InputError(f"`on` must be a DOLFINx mesh, a function space or a Domain, not {on!r}")
    if np.prod(on.value_shape) != np.prod(shape):
        raise InputError(f"`on` must have values of shape {shape}, not {tuple(on.value_shape)}")
    return on
