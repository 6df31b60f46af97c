"""Compiles the integrands of UFL forms, to run at every point of every slice in one call.

FFCx turns an integrand into C for one point. A loop around that, with the slices innermost, is
what the compiler vectorises. The elements and the geometry come as data, so that one library
serves every degree and mesh.
"""

import ctypes
import functools
import itertools
import json
import os
import shlex
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import ffcx.codegeneration
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from ldf_fem.algebra.cache import cached, native_flags
from ldf_fem.algebra.compiler import FormSymbols, Writer
from ldf_fem.errors import SolverError
from ldf_fem.undocumented import expression_function

_FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
# As calls to the C library, these would keep a loop from being vectorised.
_PREAMBLE = """
#include <math.h>
#define fmax(a, b) ((a) > (b) ? (a) : (b))
#define fmin(a, b) ((a) < (b) ? (a) : (b))
#define pow(x, n) (__builtin_constant_p(n) && (n) == (int)(n) ? __builtin_powi(x, n) : pow(x, n))
"""
_LOOP = """
__attribute__((flatten, visibility("default")))
void loop_{name}(long cells, long points, long slices, const double* restrict numbers,
                 const double* restrict places, double* const* fields, double* restrict out) {{
  const long part = points * slices;
  {pointers}
  for (long cell = 0; cell < cells; cell++) for (long point = 0; point < points; point++) {{
    const double* restrict place = places + (cell * points + point) * {place_size};
    #pragma GCC ivdep
    for (long at = point * slices; at < (point + 1) * slices; at++) {{
      const double c[] = {{{inputs}}};
      double A[{count}] = {{0}};
      {function}(A, 0, c, 0, 0, 0, 0);
      {outputs}
    }}
  }}
}}
"""


class Kernel(NamedTuple):
    """A form's integrand. A function's *parts* are its value, 0, and reference slopes, 1 to d.

    Attributes:
        fields: For each coefficient that it takes, by name, the parts that it needs.
        arguments: The same for the test function and the trial function, if it has them.
    """

    function: Any
    fields: dict[str, list[int]]
    arguments: list[list[int]]

    def prepared(
        self, numbers: np.ndarray, places: np.ndarray, fields: Sequence[np.ndarray], out: np.ndarray
    ) -> Callable[[int, int], None]:
        """A function that fills `out` with what multiplies each part of the arguments.

        It takes the first cell of `places` and the number of cells. The arrays must outlive it.

        Args:
            numbers: The values of the symbols' numbers.
            places: [cell, point, item] the weight, the inverse Jacobian, ρ̄'s parts, the medium.
            fields: Like `out`, contiguous arrays [cell, part and point, slice].
        """
        given, first, result, *inputs = (a.ctypes.data for a in (numbers, places, out, *fields))
        pointers = (ctypes.c_void_p * len(inputs))(*inputs)
        sizes, stride = (places.shape[1], out.shape[2]), places.strides[0]
        return lambda start, cells: self.function(
            cells, *sizes, given, first + start * stride, pointers, result
        )


@functools.lru_cache(maxsize=128)
def _library(*_: Any) -> dict[str, Kernel]:
    return {}


def kernels(
    write: Writer, symbols: FormSymbols, names: tuple[str, ...], comm: MPI.Comm
) -> dict[str, Kernel]:
    """The kernels of the forms `write(symbols, rho_bar, *fields)`, by name. Collective."""
    library = _library(write, symbols)
    if not comm.allreduce(bool(library), MPI.LAND):
        key = [write.__name__, symbols.signature(), write, type(symbols), kernels]
        library |= cached(key, functools.partial(_compile, write, symbols, names), _open, comm)
    return library


def _compile(write: Writer, symbols: FormSymbols, names: tuple[str, ...], folder: Path) -> None:
    steady, fields = (
        ufl.Coefficient(symbols.V),
        {name: ufl.Coefficient(symbols.V) for name in names},
    )
    index, sources = {}, [_PREAMBLE]
    for name, form in write(symbols, steady, *fields.values()).items():
        source, index[name] = _source(name, form, symbols, steady, fields)
        sources.append(source)
    (folder / "kernels.c").write_text("".join(sources))
    words = [*shlex.split(os.environ.get("CC", "gcc")), *_FLAGS, *native_flags()]
    words += [f"-I{ffcx.codegeneration.get_include_path()}", "kernels.c", "-o", "kernels.so", "-lm"]
    try:
        subprocess.run(words, cwd=folder, capture_output=True, check=True, text=True)
    except (subprocess.CalledProcessError, FileNotFoundError) as error:
        raise SolverError(f"the C compiler failed: {getattr(error, 'stderr', error)}") from error
    (folder / "index.json").write_text(json.dumps(index))


def _source(
    name: str, form: ufl.Form, symbols: FormSymbols, steady: Any, fields: dict[str, Any]
) -> tuple[str, Any]:
    """A form's C code, and the parts of its fields and arguments."""
    integrand = sum(integral.integrand() for integral in expand_derivatives(form).integrals())
    d = symbols.mesh.geometric_dimension
    parts = {key: _parts_used(integrand, field, d) for key, field in fields.items()}
    parts = {key: used for key, used in parts.items() if used}
    arguments = {v: _parts_used(integrand, v, d) for v in extract_arguments(integrand)}

    sizes = {symbol: int(np.prod(symbol.ufl_shape)) for symbol in symbols.numbers}
    medium_size = 0 if symbols.medium is None else symbols.medium.ufl_shape[0]
    place_size = 2 + d * d + d + medium_size
    inputs = [f"numbers[{i}]" for i in range(sum(sizes.values()))]
    inputs += [f"place[{i}]" for i in range(place_size)]
    for number, used in enumerate(parts.values()):
        inputs += [_entry(f"in{number}", len(used), i) for i in range(len(used))]
    values = iter(ufl.Constant(symbols.mesh, (len(inputs),)))

    def take(count: int) -> list[Any]:
        return list(itertools.islice(values, count))

    given = {c: ufl.as_vector(take(n)) if c.ufl_shape else next(values) for c, n in sizes.items()}
    weight, inverse = next(values), ufl.as_matrix([take(d) for _ in range(d)])

    def standing_for(function: Any, known: dict[int, Any]) -> dict[Any, Any]:
        slopes = [sum(known.get(1 + a, 0) * inverse[a, i] for a in range(d)) for i in range(d)]
        return {function: ufl.as_ufl(known.get(0, 0)), ufl.grad(function): ufl.as_vector(slopes)}

    given |= standing_for(steady, dict(enumerate(take(1 + d))))
    given |= {symbols.medium: ufl.as_vector(take(medium_size))} if medium_size else {}
    for key, used in parts.items():
        given |= standing_for(fields[key], dict(zip(used, take(len(used)), strict=True)))
    factors = []
    for choice in itertools.product(*arguments.values()):
        for argument, part in zip(arguments, choice, strict=True):
            given |= standing_for(argument, {part: 1})
        factors.append(weight * ufl.replace(integrand, given))

    expression = (ufl.as_vector(factors), np.zeros((1, d)))
    options = ffcx.options.get_options({"scalar_type": "float64"})
    code = ffcx.compiler.compile_ufl_objects([expression], options, namespace=name)[0][1]
    count = len(factors)
    loop = _LOOP.format(
        name=name,
        function=expression_function(code),
        place_size=place_size,
        count=count,
        pointers="".join(f"const double* restrict in{i} = fields[{i}];" for i in range(len(parts))),
        inputs=", ".join(inputs),
        outputs="".join(f"{_entry('out', count, i)} = A[{i}];" for i in range(count)),
    )
    return code + loop, [parts, list(arguments.values())]


def _entry(array: str, parts: int, part: int) -> str:
    return f"{array}[(cell * {parts} + {part}) * part + at]"


def _parts_used(integrand: Any, function: Any, dimension: int) -> list[int]:
    slope = ufl.Coefficient(function.ufl_function_space())
    rest = ufl.replace(integrand, {ufl.grad(function): ufl.grad(slope)})
    present = [*extract_coefficients(rest), *extract_arguments(rest)]
    return [0] * (function in present) + list(range(1, 1 + dimension)) * (slope in present)


def _open(folder: Path) -> dict[str, Kernel]:
    index = json.loads((folder / "index.json").read_text())
    library, found = ctypes.CDLL(str(folder / "kernels.so")), {}
    for name, parts in index.items():
        function = library[f"loop_{name}"]
        function.argtypes, function.restype = [ctypes.c_long] * 3 + [ctypes.c_void_p] * 4, None
        found[name] = Kernel(function, *parts)
    return found
