"""A solve's result, as users hold it: numbers, DOLFINx Functions, files and pictures."""

import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from ldf_fem.errors import InputError
from ldf_fem.files import stored
from ldf_fem.mesh.field import Field
from ldf_fem.mesh.space import Nodes, Space
from ldf_fem.plot import pictures
from ldf_fem.results.carrying import Carrier, carried
from ldf_fem.results.solution import Solution, Summary


class Result(Summary):
    """φ and the optimal history. The numbers are attributes, named as the JSON keys are.

    Times run from −∞, or from a start, to 0. A current over long times has one steady profile.
    Every method is collective, and its Functions are distributed over
    the domain's communicator, on the mesh that the solve ended with; or else `on` your own
    DOLFINx mesh, function space, or `Domain` that is a mesh.

    Attributes:
        case: The problem that was solved, in the case file's terms.
    """

    def __init__(self, solution: Solution, case: Mapping[str, Any]) -> None:
        super().__init__(**dataclasses.asdict(solution.summary))
        self.solution, self.case = solution, case
        self._history = solution.histories[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (stored.packed(self.solution, self.case),)

    def __repr__(self) -> str:
        error = "" if self.error_estimate is None else f" ± {self.error_estimate:.1e}"
        verdict = "converged" if self.converged else f"not converged: {self.reason}"
        if self.solution.is_biased:
            return (
                f"<Result generating function = {self.generating_function:.10g}{error}, {verdict}>"
            )
        return f"<Result φ = {self.phi:.10g}{error}, {verdict}>"

    @property
    def times(self) -> np.ndarray:
        """The times at which the history was computed, ascending to 0."""
        return self._history.times

    def density(self, t: float = 0.0, *, on: Carrier | None = None) -> dolfinx.fem.Function:
        """ρ at time t; at t = −∞, the steady state."""
        return self._function(self._history.density(t), "rho", on)

    def momentum(self, t: float = 0.0, *, on: Carrier | None = None) -> dolfinx.fem.Function:
        """ρ̂ at time t; at t = 0 it is δφ/δρ_f."""
        return self._function(self._history.momentum(t), "rho_hat", on)

    def current(self, t: float = 0.0, *, on: Carrier | None = None) -> dolfinx.fem.Function:
        """J at time t, as a vector that may jump between cells."""
        values, nodes = self._history.current(t), self._history.nodes
        if on is None:
            return self._space.broken_function(values, "J")
        return carried(nodes.mesh, nodes.degree, values, "J", on)

    def action(self, t: float) -> float:
        """The action accumulated up to time t."""
        return self._history.action(t)

    def amplitudes(self, t: float) -> np.ndarray:
        """The aᵢ(t) of a history that was restricted to modes."""
        return self._history.amplitudes_at(t)

    def final_profile(self, *, on: Carrier | None = None) -> dolfinx.fem.Function:
        """ρ_f on a mesh of its own which, unlike that of `density(0)`, follows any jump."""
        return self._fitted(self._history.fit_final(), on)

    def start_profile(self, *, on: Carrier | None = None) -> dolfinx.fem.Function:
        """The same for the density at the start: the likeliest one, if it may fluctuate."""
        if len(self._history.ends) < 2:
            raise InputError("only a history with a start has a start profile")
        return self._fitted(self._history.ends[1].fit(), on)

    def branch(self, index: int) -> "Result":
        """The result for `minima[index]`; its error and verdict stay those of the lowest."""
        history = self.solution.histories[index]
        own: dict[str, Any] = {"phi": history.phi, "minima": [history.phi], **history.figures}
        if history.figures:
            own["generating_function"] = own["slope"] * own["observable_value"] - history.phi
        summary = dataclasses.replace(self.solution.summary, **own)
        return Result(Solution(summary, [history], self.solution.is_biased), self.case)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Store the result for `load`, in a new or empty folder or in place of an earlier one."""
        stored.save(self.solution, self.case, folder)

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """Write ρ, ρ̂ and J as a time series for ParaView and PyVista, and return its .pvd file."""
        from ldf_fem.files.time_series import write

        return write(self.solution, Path(folder))

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw an overview into a picture file."""
        pictures.overview(self.solution, Path(path))

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Draw the history into a .gif or .mp4 file."""
        pictures.animate(self.solution, Path(path))

    def show(self) -> None:
        """Open a window on the history, with a time slider."""
        pictures.show(self.solution)

    def _repr_html_(self) -> str:
        return pictures.html(self.solution)

    def _function(self, values: np.ndarray, name: str, on: Carrier | None) -> dolfinx.fem.Function:
        if on is None:
            return self._space.function(values, name)
        nodes = self._history.nodes
        return carried(nodes.mesh, nodes.degree, values[nodes.of_cell], name, on)

    def _fitted(self, field: Field, on: Carrier | None) -> dolfinx.fem.Function:
        if on is not None:
            return carried(field.mesh, field.degree, field.values, "rho", on)
        space = Space(Nodes(field.mesh, field.degree), self._history.deviation.comm)
        return space.broken_function(field.values, "rho")

    @cached_property
    def _space(self) -> Space:
        return Space(self._history.nodes, self._history.deviation.comm)


def _unpickled(files: dict[str, bytes]) -> Result:
    return Result(*stored.unpacked(files))


def load(folder: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Open a stored result, on any number of ranks. Collective."""
    return Result(*stored.load(folder, comm))
