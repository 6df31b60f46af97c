"""Compiles UFL forms through a cache that survives killed and concurrent runs."""

import fcntl
import functools
import hashlib
import shutil
from collections.abc import Mapping
from pathlib import Path

import dolfinx
import ffcx.codegeneration.jit
import ufl
from dolfinx.fem.forms import CompiledForm
from mpi4py import MPI
from ufl.core.expr import Expr

from ldf_fem.domain.space import Space
from ldf_fem.parallel import shared_failure
from ldf_fem.progress import report

# Sums over basis functions vectorise only if they may be reordered.
_FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-fassociative-math"]
_FLAGS += ["-fno-signed-zeros", "-fno-trapping-math"]


class FormSet:
    """Forms on an abstract mesh, compiled together and then bound to any mesh of that kind."""

    def __init__(self, forms: Mapping[str, ufl.Form]) -> None:
        self._forms = forms
        self._compiled: dict[str, CompiledForm] = {}

    def bind(
        self, space: Space, data: Mapping[Expr, object], comm: MPI.Comm
    ) -> dict[str, dolfinx.fem.Form]:
        """The forms on `space`, given a Function or Constant for each symbol.

        Collective on `comm`, which may be larger than the space's communicator.
        """
        # Rank 0 goes first, so that the others find its work where the cache is shared.
        for turn in (comm.rank == 0, comm.rank > 0):
            with shared_failure(comm):
                if turn and not self._compiled:
                    self._compiled = _compile(self._forms, comm)
        return {
            name: dolfinx.fem.create_form(
                form, [space.V] * len(form.ufl_form.arguments()), space.mesh, {}, data, data
            )
            for name, form in self._compiled.items()
        }


def _compile(forms: Mapping[str, ufl.Form], comm: MPI.Comm) -> dict[str, CompiledForm]:
    processor = _processor_features()
    flags = [*_FLAGS, *(["-march=native"] if processor else [])]
    content = "".join([processor, *flags, *(form.signature() for form in forms.values())])
    cache = dolfinx.jit.get_options()["cache_dir"] / "ldf_fem"
    folder = cache / hashlib.sha1(content.encode()).hexdigest()
    cache.mkdir(parents=True, exist_ok=True)

    # FFCx's own lock is a file that outlives a killed process; this one dies with it.
    with folder.with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if any(not source.with_suffix(".c.cached").exists() for source in folder.glob("*.c")):
            shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            report(comm, "compiling forms (once for each kind of model and element)")
        objects, module, code = ffcx.codegeneration.jit.compile_forms(
            list(forms.values()),
            options={"scalar_type": "float64"},
            cache_dir=folder,
            cffi_extra_compile_args=flags,
        )
    return {
        name: CompiledForm(form, compiled, module, code, dolfinx.default_scalar_type)
        for (name, form), compiled in zip(forms.items(), objects, strict=True)
    }


@functools.cache
def _processor_features() -> str:
    """What native code depends on, since unlike nodes may share a home; empty if unknown."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return ""
