"""Compiles UFL forms for DOLFINx's assemblers."""

import functools
import importlib.util
import json
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, Protocol

import dolfinx
import ffcx.codegeneration.jit
import numpy as np
import ufl
from dolfinx.fem.forms import CompiledForm
from mpi4py import MPI

from ldf_fem.algebra.cache import cached, native_flags
from ldf_fem.mesh.space import Space
from ldf_fem.undocumented import compiled_form, symbol_name

type Bound = tuple[dict[str, dolfinx.fem.Form], dict[Any, dolfinx.fem.Constant]]
type Writer = Callable[..., dict[str, ufl.Form]]

# Sums over basis functions vectorise only if they may be reordered.
_FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-fassociative-math"]
_FLAGS += ["-fno-signed-zeros", "-fno-trapping-math"]


class FormSymbols(Hashable, Protocol):
    """What a writer makes its forms from, on an abstract mesh; `numbers` are the Constants."""

    mesh: ufl.Mesh
    V: ufl.FunctionSpace
    numbers: dict[Any, Any]
    medium: ufl.Coefficient | None

    def signature(self) -> str:
        """What tells these symbols from any others that would compile differently."""


def bind(
    write: Writer,
    symbols: FormSymbols,
    space: Space,
    functions: Sequence[dolfinx.fem.Function],
    comm: MPI.Comm,
) -> Bound:
    """The forms `write(symbols, *coefficients)`, with these Functions as the coefficients.

    If the symbols have a medium, the last Function is that.
    With them come the numbers' Constants. Collective on `comm`, which may exceed the space's.
    """
    module = _module(write, symbols, len(functions) - (symbols.medium is not None))
    if not comm.allreduce(bool(module.forms), MPI.LAND):
        module.load(comm)
    constants = {
        symbol: dolfinx.fem.Constant(space.mesh, np.array(value, dtype=float))
        for symbol, value in symbols.numbers.items()
    }
    data = constants | dict(zip(module.coefficients, functions, strict=True))
    forms = {
        name: dolfinx.fem.create_form(
            form, [space.V] * form.ufcx_form.rank, space.mesh, {}, data, data
        )
        for name, form in module.forms.items()
    }
    return forms, constants


class _Module:
    """One writer's forms for one kind of model and element, compiled together.

    Writing and hashing the forms would take longer than a small solve. So the cache's key is the
    source that writes them, and an index beside the library says what each form takes.
    """

    def __init__(self, write: Writer, symbols: FormSymbols, count: int) -> None:
        self._write, self.symbols = write, symbols
        self.coefficients = [ufl.Coefficient(self.symbols.V) for _ in range(count)]
        self._arguments = list(self.coefficients)
        self.coefficients += [] if symbols.medium is None else [symbols.medium]
        self._inputs = [*self.coefficients, *self.symbols.numbers]
        self.forms: dict[str, CompiledForm] = {}

    def load(self, comm: MPI.Comm) -> None:
        key = [
            self._write.__name__,
            self.symbols.signature(),
            self._write,
            type(self.symbols),
            bind,
        ]
        self.forms = cached(key, self._compile, self._open, comm)

    def _compile(self, folder: Path) -> None:
        forms = self._write(self.symbols, *self._arguments)
        compiled, library, _ = ffcx.codegeneration.jit.compile_forms(
            list(forms.values()),
            options={"scalar_type": "float64"},
            cache_dir=folder,
            cffi_extra_compile_args=[*_FLAGS, *native_flags()],
        )
        index: dict[str, Any] = {"library": Path(library.__file__).name, "forms": {}}
        for (name, form), kernel in zip(forms.items(), compiled, strict=True):
            inputs = [self._inputs.index(x) for x in (*form.coefficients(), *form.constants())]
            index["forms"][name] = {"symbol": symbol_name(library, kernel), "inputs": inputs}
        (folder / "index.json").write_text(json.dumps(index))

    def _open(self, folder: Path) -> dict[str, CompiledForm]:
        index = json.loads((folder / "index.json").read_text())
        path = folder / index["library"]
        spec: Any = importlib.util.spec_from_file_location(path.name.partition(".")[0], path)
        library = importlib.util.module_from_spec(spec)
        forms = {}
        for name, entry in index["forms"].items():
            inputs = [self._inputs[i] for i in entry["inputs"]]
            forms[name] = compiled_form(library, entry["symbol"], self.symbols.mesh, inputs)
        return forms


_module = functools.lru_cache(maxsize=128)(_Module)
