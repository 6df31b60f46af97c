"""What the demo scripts share: reading Functions at points, and writing a picture."""

import sys
from collections.abc import Callable
from pathlib import Path

import ldf_fem  # noqa: F401  (before DOLFINx, which it knows how to find)

# isort: split
import numpy as np
from dolfinx import fem, geometry
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpi4py import MPI

type Numbers = dict[str, float]


def sample(function: fem.Function, *coordinates: np.ndarray) -> np.ndarray:
    """A Function's values at the points x[, y], on every rank. Collective."""
    mesh, points = function.function_space.mesh, np.zeros((coordinates[0].size, 3))
    points[:, : len(coordinates)] = np.column_stack([axis.ravel() for axis in coordinates])
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10)
    nearby = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(mesh, nearby, points)
    mine = np.diff(cells.offsets) > 0
    values = np.full(len(points), -np.inf)
    values[mine] = function.eval(points[mine], cells.array[cells.offsets[:-1][mine]]).ravel()
    return np.max(mesh.comm.allgather(values), axis=0).reshape(coordinates[0].shape)


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with a row of panels; four make a square."""
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def publish(demo: Callable[[], tuple[Numbers, Figure]], name: str, folder: Path) -> Numbers:
    """Run a demo; rank 0 prints its numbers and writes its picture. Collective."""
    numbers, figure = demo()
    if MPI.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110)
        print(name, *(f"  {key:<32}{value:.9g}" for key, value in numbers.items()), sep="\n")
    return numbers


def main(demo: Callable[[], tuple[Numbers, Figure]]) -> None:
    """Run a script's demo into the folder named on the command line, or the current one."""
    publish(demo, Path(sys.argv[0]).stem, output_folder())


def output_folder() -> Path:
    """The command line's only argument, which is optional."""
    if len(sys.argv) > 2 or any(word.startswith("-") for word in sys.argv[1:]):
        sys.exit(f"usage: python {sys.argv[0]} [OUT_DIR]")
    return Path(*sys.argv[1:])
