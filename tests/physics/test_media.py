"""A conductivity, and fields that vary."""

from pathlib import Path

import basix.ufl
import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from cases import line
from mpi4py import MPI
from probing import assert_generates, assert_honest, at

import ldf_fem as ldf
from ldf_fem.mesh.field import locate
from ldf_fem.physics.medium import Medium

GRAIN = Path(__file__).parents[2] / "meshes" / "inclusion.geo"
ENDS, CONTACTS = {"left": 0.8, "right": 0.2}, {"source": 0.8, "drain": 0.2}
MU = 0.8226069589  # of the plain unit interval, at a bias of 1
BUMP = "rho_bar + 0.15*sin(pi*x/1.5)*cos(2*pi*y)"
SWIRL = ["-6*(y - 0.5)", "6*(x - 0.5)"]


def current(conductivity, domain, tolerance=1e-6):
    system = ldf.System(ldf.SSEP.with_conductivity(conductivity), domain, ENDS)
    return ldf.solve(system, ldf.Current("right", bias=1), tolerance=tolerance)


def grain(model, path=GRAIN):
    return ldf.System(
        model.with_conductivity({"grain": 0.01, "matrix": 1}), ldf.from_file(path), CONTACTS
    )


@pytest.mark.parallel
def test_a_tensor_is_a_stretched_axis():
    model, domain = ldf.SSEP.with_conductivity([[1, 0], [0, 4]]), ldf.rectangle([[0, 1], [0, 2]])
    system = ldf.System(model, domain, {"left": 0.15, "right": 0.85})
    result = ldf.solve(system, "rho_bar + 0.3*sin(pi*x)*cos(pi*y/2)", tolerance=1e-6)
    assert result.converged
    assert result.phi == pytest.approx(0.1131853, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("domain", [ldf.interval, ldf.rectangle])
@pytest.mark.parametrize("edge", [0.5, 0.37])
def test_layers_add_their_resistances(domain, edge):
    result = current(f"where(x < {edge}, 1, 3)", domain())
    assert_generates(result, MU / (edge + (1 - edge) / 3), 1e-6)
    across = [[0.1, 0.9], [0.3, 0.3]][: result.solution.histories[0].nodes.mesh.dimension]
    assert at(result.current(), *across) == pytest.approx(result.observable_value, rel=1e-3)


@pytest.mark.parametrize(
    ("conductivity", "resistance"),
    [
        ("where(abs(x - 0.3) < 1e-4, 1e-4, 1)", 3 - 2e-4),
        ("1/(1 + 100*exp(-((x - 0.3)/0.003)^2))", 1 + 0.3 * np.sqrt(np.pi)),
        ("1/(1.1 + sin(100*pi*x))", 1.1),
    ],
)
def test_what_is_far_finer_than_a_cell_is_not_missed(conductivity, resistance):
    assert_generates(current(conductivity, ldf.interval(), 1e-4), MU / resistance, 1e-4)


def test_a_checkerboard_has_the_geometric_mean():
    assert_generates(
        current("where((x - 0.5)*(y - 0.5) > 0, 1, 3)", ldf.rectangle(), 1e-4), MU * 3**0.5, 1e-4
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("target", "digits"),
    [(ldf.Observable(1, bias=1), "0.448405"), (ldf.Current("right", bias=1), "1.7191")],
)
def test_a_graded_medium_agrees_with_the_exclusion_process(target, digits):
    """Its master equation on 9 to 15 bonds, with rates k exp(±E/2L), extrapolated."""
    system = line(ldf.SSEP.with_conductivity("1 + x").with_field("6*x - 1"), 0.8, 0.2)
    result = ldf.solve(system, target, tolerance=1e-7)
    assert result.converged
    assert f"{result.generating_function:.{len(digits) - 2}f}" == digits


@pytest.mark.parallel
def test_a_function_on_a_fine_mesh_keeps_its_border_in_a_coarse_one():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] < 0.35, 1, 5))
    domain = ldf.from_mesh(mesh).with_boundaries({"left": "x < 1e-9", "right": "x > 1 - 1e-9"})
    result = current(k * ufl.Identity(2), domain)
    assert_generates(result, MU / (0.35 + 0.65 / 5), 1e-6)
    assert result.dofs < 41**2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make",
    [
        lambda model: grain(model),
        lambda model: ldf.System(model.with_field(SWIRL), ldf.rectangle(), ENDS),
    ],
    ids=["grain", "swirl"],
)
def test_free_particles_stay_in_local_equilibrium(make):
    system, target = make(ldf.FREE), "rho_bar*(1 + 0.5*sin(pi*x)*y)"
    assert_honest(ldf.solve(system, target), ldf.local_equilibrium(system, target), 1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: grain(ldf.SSEP),
        lambda: ldf.System(ldf.SSEP.with_field(SWIRL), ldf.rectangle(), ENDS),
    ],
    ids=["grain", "swirl"],
)
def test_much_tighter_runs_agree(make):
    system = make()
    tight = ldf.solve(system, BUMP, tolerance=2e-6, search=False)
    assert tight.converged
    assert_honest(ldf.solve(system, BUMP), tight.phi, 1e-4)


def test_a_curved_jump_in_a_formula_agrees_with_a_region():
    model = ldf.SSEP.with_conductivity("where((x - 0.7)^2 + (y - 0.35)^2 < 0.25^2, 0.01, 1)")
    system = ldf.System(model, ldf.rectangle([[0, 1.5], [0, 1]], periodic=["y"]), ENDS)
    exact = ldf.solve(grain(ldf.SSEP), ldf.Current("drain", bias=1), tolerance=1e-6)
    result = ldf.solve(system, ldf.Current("right", bias=1), tolerance=1e-5)
    assert_generates(result, exact.generating_function, 1e-5)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_fine_mesh_is_replaced_with_its_regions_and_its_periodicity(version, tmp_path):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(GRAIN))
    if version < 4:  # which has the periodicity only of what it saves
        gmsh.model.addPhysicalGroup(1, [1, 3], name="seam")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.015)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write(str(path := tmp_path / "grain.msh"))
    gmsh.finalize()
    result = ldf.solve(grain(ldf.SSEP, path), BUMP)
    assert_honest(result, ldf.solve(grain(ldf.SSEP), BUMP, tolerance=1e-5).phi, 1e-4)
    assert result.dofs < 6000


def test_modes_correlations_and_time_scale_with_a_uniform_conductivity():
    plain, fast = (line(ldf.SSEP.with_conductivity(k), 0.8, 0.2) for k in (None, 4))
    assert ldf.modes(fast, 2).eigenvalues == pytest.approx(4 * (np.pi * np.array([1, 2])) ** 2)
    assert ldf.correlation(fast).long_range([0.3], [0.6]) == pytest.approx(
        -0.36 * 0.3 * 0.4, rel=1e-3
    )
    slow, quick = (
        ldf.solve(s, 0.4, start=ldf.Start(t, 0.6)) for s, t in ((plain, 0.2), (fast, 0.05))
    )
    assert_honest(quick, slow.phi, 2e-4)


def test_the_correlation_adds_up_to_the_variance_of_the_mass():
    system = line(ldf.SSEP.with_conductivity("where(x < 0.37, 1, 3)").with_field("4*x"), 0.8, 0.2)
    x, correlation = (np.arange(100) + 0.5) / 100, ldf.correlation(system, mesh_size=1 / 200)
    variance = correlation.local(x).mean() + correlation.long_range(x, x).mean()
    assert variance == pytest.approx(
        ldf.cumulants(system, ldf.Observable(1), 2).cumulants[1], rel=1e-3
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("conductivity", "message"),
    [
        ("x - 0.2", r"positive definite, but it is -0.2 at \(x = "),
        ("x", "positive definite"),
        ([[1, 2], [2, 1]], r"positive definite, but it is \[\[1.0, 2.0\]"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1]], "the domain is 2d"),
        ([1, 4], "square matrix"),
        ("1 + rho", "conductivity: .*rho"),
        ({"grain": 2}, "no conductivity is given for the region around"),
        ({"all": 1, "grian": 2}, "'grian' is no region .* matrix, grain"),
        ({"all": 1, "drain": 2}, "a boundary"),
    ],
)
def test_an_unfit_conductivity_is_refused(conductivity, message):
    with pytest.raises(ldf.InputError, match=message):
        ldf.System(ldf.SSEP.with_conductivity(conductivity), ldf.from_file(GRAIN), CONTACTS)


@pytest.mark.parametrize(
    ("domain", "width", "tolerance"),
    [(ldf.interval, 1e-6, 1e-6), (ldf.rectangle, 1e-4, 1e-6), (ldf.box, 5e-3, 1e-3)],
)
def test_a_barrier_between_all_samples_is_found(domain, width, tolerance):
    result = current(f"where(0.4321 < x < 0.4321 + {width}, {width}, 1)", domain(), tolerance)
    assert_generates(result, MU / (2 - width), tolerance)


@pytest.mark.parametrize(("domain", "width"), [(ldf.rectangle, 1e-7), (ldf.box, 1e-4)])
def test_so_is_a_film_on_a_contact(domain, width):
    assert_generates(
        current(f"where(x < {width}, {width}, 1)", domain(), 1e-3), MU / (2 - width), 1e-3
    )


def test_a_smooth_film_counts_as_an_error():
    system = ldf.System(ldf.SSEP.with_conductivity("1 + 1e5*exp(-y/1e-5)"), ldf.rectangle(), ENDS)
    assert not ldf.solve(system, ldf.Current("right", bias=1), max_unknowns=2000).converged


def test_a_crack_that_meets_no_edge_counts_as_an_error():
    crack = "where((abs(x - 0.4321) < 1e-4)*(abs(y - 0.3) < 0.01), 1e-6, 1)"
    system = ldf.System(ldf.SSEP.with_conductivity(crack), ldf.rectangle(), ENDS)
    mesh = system.domain.mesh()
    worst = system.texture.unresolved(mesh, 4).argmax()
    assert system.texture.unresolved(mesh, 4)[worst] > 1
    assert worst == locate(mesh, np.array([[0.4321, 0.3]]))[0]


@pytest.mark.parametrize(
    ("second", "conductivity", "conductance"),
    [((0, 0.6, 0, 1, 0.5), 10, 0.5 + 5), ((1, 0, 0, 1, 0.5), "x", 0.5 / (1 + np.log(2)))],
)
def test_regions_outlast_remeshing_where_nothing_jumps(second, conductivity, conductance, tmp_path):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.05)
    parts = [(2, gmsh.model.occ.addRectangle(*box)) for box in ((0, 0, 0, 1, 0.5), second)]
    gmsh.model.occ.fragment(parts, [])
    gmsh.model.occ.synchronize()
    for name, (_, tag) in zip("ab", parts, strict=True):
        gmsh.model.addPhysicalGroup(2, [tag], name=name)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "two.msh"))
    gmsh.finalize()
    sides = {"left": "x == 0", "right": f"x == {second[0] + 1}"}
    result = current(
        {"a": 1, "b": conductivity}, ldf.from_file(tmp_path / "two.msh").with_boundaries(sides)
    )
    assert_generates(result, MU * conductance, 1e-6)
    assert len(result.solution.histories[0].nodes.mesh.cells) < 300


def test_tensors_parts_and_gradients_of_functions():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    scalar = basix.ufl.element("P", "triangle", 2)
    tensor, pair = (
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        for element in (("DG", 0, (2, 2)), basix.ufl.mixed_element([scalar, scalar]))
    )
    tensor.interpolate(lambda x: np.outer([3, 1, 1, 2], np.ones(x.shape[1])))
    pair.sub(1).interpolate(lambda x: x[0] ** 2 + 5 * x[1])
    model = ldf.SSEP.with_conductivity(tensor).with_field(-ufl.grad(ufl.split(pair)[1]))
    square, cell, point = ldf.rectangle().mesh(), np.array([7]), np.array([[0.2, 0.3]])
    x = square.positions(cell, point)[0, 0]
    assert Medium(model, 2).at(square, cell, point)[0] == pytest.approx(
        np.array([[3, 1], [1, 2], [-2 * x, -5]])
    )
