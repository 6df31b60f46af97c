"""Loads MPI, PETSc and DOLFINx in the order they need. Every entry point imports this first."""

import importlib.util
import os
import re
import signal
import threading

_WAYS_TO_GET_DOLFINX = """ldf_fem needs DOLFINx 0.11 (real scalars), petsc4py and slepc4py. Either
  - on Linux x86-64, install the extra: pip install ".[binary]" in the ldf_fem checkout; or
  - use conda: conda env create -f environment.yml; or
  - work in the container dolfinx/dolfinx:v0.11.0 (see docker/)."""

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
USER_CHOSE_THREADS = any(name in os.environ for name in _THREAD_SETTINGS)


def require_fit(version: str, scalar_type: type) -> None:
    """Refuse a DOLFINx that would fail later, and obscurely."""
    if [int(part) for part in re.findall(r"\d+", version)[:2]] < [0, 11]:
        raise ImportError(f"this DOLFINx is {version}, which is too old. {_WAYS_TO_GET_DOLFINX}")
    if (name := scalar_type.__name__) != "float64":
        raise ImportError(f"this DOLFINx is built for {name}, not float64. {_WAYS_TO_GET_DOLFINX}")


def _load() -> None:
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    if importlib.util.find_spec("dolfinx_solver") is not None:
        importlib.import_module("dolfinx_solver")
    if not all(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "slepc4py")):
        raise ImportError(_WAYS_TO_GET_DOLFINX)
    importlib.import_module("mpi4py.MPI")
    dolfinx = importlib.import_module("dolfinx")
    require_fit(dolfinx.__version__, dolfinx.default_scalar_type)
    importlib.import_module("petsc4py.PETSc")
    # MPI and PETSc take over signals, even the SIGHUP that nohup has had ignored.
    for number, handler in handlers.items():
        is_ours = threading.current_thread() is threading.main_thread()
        if is_ours and handler not in (None, signal.SIG_DFL):
            signal.signal(number, handler)


_load()
