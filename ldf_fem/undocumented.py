"""All that we rely on in DOLFINx, FFCx and UFL beyond what they document.

Each function has a test in tests/test_undocumented.py, which fails if that behaviour changes.
"""

import re
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem.forms import CompiledForm


def fixed_partitioner(owners: np.ndarray) -> Callable[..., object]:
    """For `create_mesh`, which wants the C++ object of the list of each cell's rank."""
    return lambda *_: dolfinx.graph.adjacencylist(owners[:, None].astype(np.int32))._cpp_object


def tags_belong_to(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh) -> bool:
    """Tags may hold either the topology or its C++ object."""
    return tags.topology is mesh.topology._cpp_object or tags.topology is mesh.topology


def parents_of_cells(finer: dolfinx.mesh.Mesh, listed: np.ndarray) -> np.ndarray:
    """`refine` lists the parents in the order that the children had before it renumbered them."""
    return listed[finer.topology.original_cell_index]


def ordered_constant(mesh: ufl.Mesh, shape: tuple[int, ...], place: int) -> ufl.Constant:
    """UFL sorts Constants by their counts as text, so those must not vary from run to run."""
    return ufl.Constant(mesh, shape, 10**6 + place)


def symbol_name(library: Any, kernel: Any) -> str:
    """The name under which a library that FFCx compiled holds one of its forms."""
    names = (name for name in dir(library.lib) if name.startswith("form_"))
    return next(name for name in names if getattr(library.lib, name).signature == kernel.signature)


def compiled_form(library: Any, name: str, mesh: ufl.Mesh, inputs: list[Any]) -> CompiledForm:
    """A library's form, with a stand-in for its UFL: DOLFINx reads only the inputs from that."""
    scalars = [x[0] if x.ufl_shape else x for x in inputs]
    integrand = ufl.as_vector(scalars) if scalars else ufl.as_ufl(1.0)
    stand_in = ufl.Form([ufl.Integral(integrand, "cell", mesh, "everywhere", {}, None)])
    kernel = getattr(library.lib, name)
    return CompiledForm(stand_in, kernel, library, "", dolfinx.default_scalar_type)


def expression_function(code: str) -> str:
    """The name of the C function in the code that FFCx wrote for one expression."""
    return re.findall(r"void (tabulate_tensor_\w+)\(", code)[0]
