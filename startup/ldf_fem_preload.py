"""Lets `import dolfinx` come first. Its binary wheel works only once `dolfinx_solver` has run."""

import sys


class _Preloader:
    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py") and "dolfinx_solver" not in sys.modules:
            import importlib.util

            if importlib.util.find_spec("dolfinx_solver"):
                importlib.import_module("dolfinx_solver")


sys.meta_path.insert(0, _Preloader)
