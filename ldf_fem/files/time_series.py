"""ρ, ρ̂ and J as a series of VTK files, which ParaView and PyVista open."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from mpi4py import MPI

from ldf_fem.errors import InputError
from ldf_fem.mesh.reference import basis, lagrange
from ldf_fem.mesh.space import Nodes
from ldf_fem.parallel import on_root, shared_failure
from ldf_fem.results.solution import Solution

_INDEX, _FRAMES = "history.pvd", "history"
_OWN_FILES = ("frame-??-????????.vtu", "index-????????.tmp")
_USUAL_FRAMES, _MOST_FRAMES = 40, 60


def write(solution: Solution, folder: str | os.PathLike[str]) -> Path:
    """Write the lowest history as `history.pvd` and `history/*.vtu` in `folder`. Collective.

    An earlier series stays whole until the new one is: each has file names of its own, and the
    index is replaced in one step.

    Returns:
        The path of `history.pvd`.
    """
    history, folder = solution.histories[0], Path(folder)
    comm, times = history.deviation.comm, history.times
    if len(times) > _MOST_FRAMES:
        times = times[np.linspace(0, len(times) - 1, _USUAL_FRAMES).round().astype(int)]
    series = on_root(comm, lambda: secrets.token_hex(4))
    frames = {f"{_FRAMES}/frame-{i:02}-{series}.vtu": float(t) for i, t in enumerate(times)}

    with _writing(folder, comm):
        if comm.rank == 0:
            (folder / _FRAMES).mkdir(parents=True, exist_ok=True)
            grid = _LagrangeGrid(history.nodes)
    for name, t in frames.items():
        fields = {
            "rho": history.density(t)[history.nodes.of_cell][..., None],
            "rho_hat": history.momentum(t)[history.nodes.of_cell][..., None],
            "J": _in_space(history.current(t)),
        }
        with _writing(folder, comm):
            if comm.rank == 0:
                grid.save(folder / name, fields)
    with _writing(folder, comm):
        if comm.rank == 0:
            _publish(folder, frames, series)
    return folder / _INDEX


class _LagrangeGrid:
    """VTK's Lagrange cells, each with points of its own so that J may jump."""

    def __init__(self, nodes: Nodes) -> None:
        import pyvista
        from vtkmodules import vtkCommonDataModel as cells

        mesh, self._degree = nodes.mesh, nodes.degree
        kinds = (cells.vtkLagrangeCurve, cells.vtkLagrangeTriangle, cells.vtkLagrangeTetra)
        cell = kinds[mesh.dimension - 1]()
        count = lagrange(mesh.dimension, max(nodes.degree, mesh.order)).dim
        cell.GetPointIds().SetNumberOfIds(count)
        cell.GetPoints().SetNumberOfPoints(count)
        cell.Initialize()
        self._points = np.reshape(cell.GetParametricCoords(), (count, 3))[:, : mesh.dimension]
        self._mirrored = np.linalg.det(mesh.chords) < 0

        x = _in_space(self._sample(mesh.order, mesh.nodes))
        connectivity = np.column_stack(
            [np.full(len(mesh.cells), count), np.arange(len(x)).reshape(-1, count)]
        )
        types = np.full(len(mesh.cells), cell.GetCellType(), dtype=np.uint8)
        self._grid = pyvista.UnstructuredGrid(connectivity.ravel(), types, x)

    def save(self, path: Path, fields: dict[str, np.ndarray]) -> None:
        """Write the fields [cell, node, component]."""
        for name, values in fields.items():
            self._grid.point_data[name] = self._sample(self._degree, values).squeeze()
        self._grid.save(path)
        with path.open("rb") as file:
            # VTK doesn't raise when the disk is full.
            file.seek(max(0, path.stat().st_size - 32))
            if b"</VTKFile>" not in file.read():
                raise OSError(f"{path.name} was cut short")

    def _sample(self, degree: int, values: np.ndarray) -> np.ndarray:
        """[point, component]. Left-handed cells are mirrored, or VTK would subtract them."""
        sampled = basis(degree, self._points) @ values
        mirror = np.column_stack([1 - self._points.sum(axis=1), self._points[:, 1:]])
        sampled[self._mirrored] = basis(degree, mirror) @ values[self._mirrored]
        return sampled.reshape(-1, values.shape[-1])


def _in_space(vectors: np.ndarray) -> np.ndarray:
    """The vectors with three components, as VTK wants them."""
    return vectors @ np.eye(vectors.shape[-1], 3)


def _publish(folder: Path, frames: dict[str, float], series: str) -> None:
    """Point the index at the new frames, and only then remove those of other series."""
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for name, t in frames.items():
        ElementTree.SubElement(collection, "DataSet", timestep=repr(t), part="0", file=name)
    ElementTree.indent(root)
    draft = folder / _FRAMES / f"index-{series}.tmp"
    ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
    draft.replace(folder / _INDEX)
    for pattern in _OWN_FILES:
        for path in (folder / _FRAMES).glob(pattern):
            if not path.stem.endswith(series):
                path.unlink()


@contextmanager
def _writing(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    with shared_failure(comm):
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot write the time series in {folder}: {cause}") from error
