"""What we assume of our dependencies beyond their documentation. A failure here names the cause."""

import basix.ufl
import dolfinx
import ffcx.codegeneration.jit
import ffcx.compiler
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from ldf_fem import undocumented

LINE = basix.ufl.element("P", "interval", 1, shape=(1,))


@pytest.mark.parallel
def test_a_mesh_is_partitioned_as_we_say():
    comm = MPI.COMM_WORLD
    cells, x = np.arange(7)[:, None] + [0, 1], np.arange(8.0)[:, None]
    owners, given = np.arange(7) % comm.size, slice(None if comm.rank == 0 else 0)
    partitioner = undocumented.fixed_partitioner(owners[given])
    mesh = dolfinx.mesh.create_mesh(comm, cells[given], LINE, x[given], partitioner)
    assert sorted(mesh.topology.original_cell_index) == list(np.flatnonzero(owners == comm.rank))


def test_tags_know_their_mesh():
    mesh, twin = (dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 3) for _ in range(2))
    tags = dolfinx.mesh.meshtags(mesh, 0, np.array([0], dtype=np.int32), 1)
    assert undocumented.tags_belong_to(tags, mesh) and not undocumented.tags_belong_to(tags, twin)


def test_refined_cells_lie_in_their_parents():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    mesh.topology.create_entities(1)
    finer, listed, _ = dolfinx.mesh.refine(mesh, np.arange(0, 50, 3, dtype=np.int32))
    parents = mesh.geometry.x[mesh.geometry.dofmaps[0]][
        undocumented.parents_of_cells(finer, listed)
    ]
    centres = finer.geometry.x[finer.geometry.dofmaps[0]].mean(axis=1)
    parents[..., 2] = centres[:, 2] = 1
    assert np.linalg.solve(parents.mT, centres[..., None]).min() > 0


def test_constants_are_sorted_by_their_places():
    mesh = ufl.Mesh(LINE)

    def signature(places):
        a, b = (undocumented.ordered_constant(mesh, (), place) for place in places)
        form = (a * b + ufl.sin(b)) * ufl.dx(mesh)
        assert list(form.constants()) == [a, b]
        return form.signature()

    assert signature([9, 10]) == signature([0, 1])


def test_a_compiled_form_is_found_by_name_and_assembled_without_its_ufl(tmp_path):
    abstract = ufl.Mesh(LINE)
    c, dx = ufl.Constant(abstract), ufl.dx(abstract)
    kernels, library, _ = ffcx.codegeneration.jit.compile_forms(
        [c * dx, c**2 * dx], options={"scalar_type": "float64"}, cache_dir=tmp_path
    )
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    for kernel, integral in zip(kernels, [3, 9], strict=True):
        name = undocumented.symbol_name(library, kernel)
        compiled = undocumented.compiled_form(library, name, abstract, [c])
        data = {c: dolfinx.fem.Constant(mesh, 3.0)}
        form = dolfinx.fem.create_form(compiled, [], mesh, {}, {}, data)
        assert dolfinx.fem.assemble_scalar(form) == pytest.approx(integral)


def test_an_expressions_function_is_found_in_its_code():
    x = ufl.SpatialCoordinate(ufl.Mesh(LINE))
    code = "".join(
        ffcx.compiler.compile_ufl_objects([(x[0], np.zeros((1, 1)))], ffcx.get_options())[0]
    )
    assert f"= {undocumented.expression_function(code)}," in code
