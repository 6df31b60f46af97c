"""Loads MPI, PETSc and DOLFINx in the order they need. Every entry point imports this first."""

import importlib.util
import os

_WAYS_TO_GET_DOLFINX = """ldf_fem needs DOLFINx 0.11 (real scalars), petsc4py and slepc4py. Either
  - on Linux x86-64, install the extra: pip install ".[binary]" in the ldf_fem checkout; or
  - use conda: conda env create -f environment.yml; or
  - work in the container dolfinx/dolfinx:v0.11.0 (see docker/)."""

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
USER_CHOSE_THREADS = any(name in os.environ for name in _THREAD_SETTINGS)

if importlib.util.find_spec("dolfinx_solver") is not None:
    importlib.import_module("dolfinx_solver")
if not all(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "slepc4py")):
    raise ImportError(_WAYS_TO_GET_DOLFINX)

importlib.import_module("mpi4py.MPI")
