"""The built-in shapes.

Each is meshed at unit size about the origin and then moved into place, so that its cells do not
depend on the unit of length.
"""

import math
import numbers
import reprlib
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ldf_fem.checks import positive
from ldf_fem.domain.domain import Domain, unstructured_count
from ldf_fem.domain.gmsh.cad import Geometry, mesh_geometry
from ldf_fem.domain.gmsh.grids import divisions, grid_mesh
from ldf_fem.domain.gmsh.session import Gmsh, gmsh_session
from ldf_fem.domain.outlines import check_outlines
from ldf_fem.errors import InputError
from ldf_fem.mesh.simplices import SimplexMesh

# Lengths at unit size are rounded, lest the last bit of a conversion of units change the mesh.
_DIGITS = 13

type _Drawing = tuple[list[list[int]], dict[str, list[int]]]  # curves by loop, and by name


def interval(bounds: ArrayLike = ((0, 1),), *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The interval [low, high] or [[low, high]], with the ends `left` and `right`."""
    return _grid("interval", 1, bounds, comm)


def rectangle(
    bounds: ArrayLike = ((0, 1), (0, 1)),
    *,
    periodic: Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """One [low, high] pair per axis, with the sides `left`, `right`, `bottom` and `top`.

    Args:
        periodic: The axes, such as ["y"], whose opposite sides are joined.
    """
    return _grid("rectangle", 2, bounds, comm, periodic)


def box(
    bounds: ArrayLike = ((0, 1), (0, 1), (0, 1)),
    *,
    periodic: Sequence[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Like `rectangle`, with also the sides `front` and `back` at low and high z."""
    return _grid("box", 3, bounds, comm, periodic)


def disk(
    radius: float = 1, center: ArrayLike = (0, 0), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """A disk, with the boundary `outer`."""
    radius = positive("radius", radius)
    return _circles("disk", f"radius={radius:g}", {"outer": radius}, center, comm)


def annulus(
    inner_radius: float,
    outer_radius: float,
    center: ArrayLike = (0, 0),
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """The ring between two circles, with the boundaries `inner` and `outer`."""
    inner, outer = positive("inner_radius", inner_radius), positive("outer_radius", outer_radius)
    if inner >= outer:
        raise InputError(f"inner_radius = {inner:g} must be less than outer_radius = {outer:g}")
    if not 1e-6 <= inner / outer <= 0.999:
        raise InputError("inner_radius must lie between 1e-6 and 0.999 times outer_radius")
    arguments = f"inner_radius={inner:g}, outer_radius={outer:g}"
    return _circles("annulus", arguments, {"outer": outer, "inner": inner}, center, comm)


def polygon(
    vertices: ArrayLike, holes: Sequence[ArrayLike] = (), *, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """A polygon with the boundaries `edge1`, `edge2`, … and `hole1`, `hole2`, ….

    Args:
        vertices: The [x, y] corners in order, either way round; `edge1` joins the first two.
        holes: A list of corners for each hole.
        comm: The ranks that share the work.
    """
    if isinstance(holes, str) or not isinstance(holes, Sequence | np.ndarray):
        raise InputError(f"holes must be a list of vertex lists, not {reprlib.repr(holes)}")
    loops = [_loop("vertices", vertices)]
    loops += [_loop(f"hole{number}", hole) for number, hole in enumerate(holes, 1)]
    low, high = loops[0].min(axis=0), loops[0].max(axis=0)
    center, scale = (low + high) / 2, float((high - low).max()) / 2
    _require_resolvable("the polygon", scale, center)
    loops = [np.round((loop - center) / scale, _DIGITS) for loop in loops]
    check_outlines(loops)

    def draw(gmsh: Gmsh) -> _Drawing:
        curves = []
        for loop in loops:
            points = [gmsh.model.geo.addPoint(x, y, 0) for x, y in loop]
            curves.append([gmsh.model.geo.addLine(*ends) for ends in _round_trip(points)])
        names = {f"edge{number}": [line] for number, line in enumerate(curves[0], 1)}
        return curves, names | {f"hole{number}": hole for number, hole in enumerate(curves[1:], 1)}

    areas = [abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 for x, y in map(np.transpose, loops)]
    description = f"polygon({len(loops[0])} vertices, {len(holes)} hole(s))"
    return _plane_figure(description, draw, areas[0] - sum(areas[1:]), scale, center, comm)


def _grid(
    shape: str, dimension: int, bounds: ArrayLike, comm: MPI.Comm, periodic: Sequence[str] = ()
) -> Domain:
    names = list("xyz"[:dimension])
    if not isinstance(periodic, Sequence) or any(axis not in names for axis in periodic):
        raise InputError(
            f"periodic must list some of the axes {names}, not {reprlib.repr(periodic)}"
        )
    axes = sorted({names.index(axis) for axis in periodic})
    repeats = f", periodic={[names[axis] for axis in axes]}" * bool(axes)
    form = f"{dimension} [low, high] pair(s), one per axis of the {shape}"
    shapes = [(dimension, 2), (2,)] if dimension == 1 else [(dimension, 2)]
    limits = _numbers("bounds", bounds, form, shapes.__contains__).reshape(dimension, 2)
    for axis, (low, high) in zip("xyz", limits.tolist(), strict=False):
        if low >= high:
            raise InputError(f"bounds along {axis} must have low < high, not [{low:g}, {high:g}]")
        _require_resolvable(f"the {shape}", high - low, np.array([low, high]))
    return Domain(
        f"{shape}(bounds={limits.tolist()}{repeats})",
        dimension,
        comm,
        mesher=lambda size, _accuracy: grid_mesh(limits, size, axes),
        counter=lambda size: math.factorial(dimension) * divisions(np.ptp(limits, 1), size).prod(),
    )


def _circles(
    shape: str, arguments: str, radii: dict[str, float], center: ArrayLike, comm: MPI.Comm
) -> Domain:
    middle = _numbers("center", center, "a point [x, y]", lambda given: given == (2,))
    scale = radii["outer"]
    _require_resolvable(f"the {shape}", scale, middle)
    radii = {name: round(radius / scale, _DIGITS) for name, radius in radii.items()}

    def draw(gmsh: Gmsh) -> _Drawing:
        geo = gmsh.model.geo
        origin = geo.addPoint(0, 0, 0)
        arcs = {}
        for name, r in radii.items():
            points = [geo.addPoint(x, y, 0) for x, y in [(r, 0), (0, r), (-r, 0), (0, -r)]]
            arcs[name] = [geo.addCircleArc(a, origin, b) for a, b in _round_trip(points)]
        return list(arcs.values()), arcs

    description = f"{shape}({arguments}, center={middle.tolist()})"
    area = math.pi * (1 - radii.get("inner", 0) ** 2)
    return _plane_figure(description, draw, area, scale, middle, comm)


def _plane_figure(
    description: str,
    draw: Callable[[Gmsh], _Drawing],
    area: float,
    scale: float,
    center: np.ndarray,
    comm: MPI.Comm,
) -> Domain:
    """A figure of this area that `draw` fits into [−1, 1]², then scaled and moved to `center`."""

    def mesher(size: float | None, accuracy: float) -> SimplexMesh:
        with gmsh_session() as gmsh:
            loops, names = draw(gmsh)
            geo = gmsh.model.geo
            surface = geo.addPlaneSurface([geo.addCurveLoop(curves) for curves in loops])
            geo.synchronize()
            unit_size = None if size is None else float(f"{size / scale:.{_DIGITS - 3}g}")
            mesh = mesh_geometry(gmsh, Geometry(2, [surface], names, 2), unit_size, accuracy)
        return mesh.moved(scale, center)

    def counter(size: float) -> float:
        return unstructured_count(2, area, size / scale)

    return Domain(description, 2, comm, mesher=mesher, counter=counter)


def _round_trip(points: list[int]) -> list[tuple[int, int]]:
    return list(zip(points, [*points[1:], points[0]], strict=True))


def _loop(name: str, vertices: ArrayLike) -> np.ndarray:
    form = "a list of at least three points [x, y]"
    loop = _numbers(name, vertices, form, lambda shape: shape[1:] == (2,) and shape[0] >= 3)
    is_closed = np.abs(loop[-1] - loop[0]).max() <= 1e-12 * np.ptp(loop, axis=0).max()
    return loop[:-1] if is_closed and len(loop) > 3 else loop


def _numbers(
    name: str, value: ArrayLike, form: str, fits: Callable[[tuple[int, ...]], bool]
) -> np.ndarray:
    """The value as an array of finite floats, whose shape `fits`."""
    refusal = InputError(f"{name} must be {form}, in finite numbers, not {reprlib.repr(value)}")
    try:
        items = np.array(value, dtype=object)
        array = items.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise refusal from None
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in items.flat)
    if not (are_numbers and fits(array.shape) and np.isfinite(array).all()):
        raise refusal
    return array


def _require_resolvable(what: str, length: float, position: np.ndarray) -> None:
    if not 1e-50 < length < 1e50:
        raise InputError(f"the size of {what}, {length:g}, must lie between 1e-50 and 1e50")
    if length < 1e-9 * np.abs(position).max():
        raise InputError(f"{what} is too small for its distance from the origin; move it closer")
