"""Benchmarks of users' own meshes and data, against the same problems written more simply."""

import sys
import tempfile
import time
from pathlib import Path

import dolfinx.fem.petsc
import gmsh
import numpy as np
import timing
import ufl
from mpi4py import MPI

DEMO = Path(__file__).resolve().parents[1] / "demos" / "device.toml"
DEVICE = DEMO.parents[1] / "meshes" / "device.geo"
POROUS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
For n In {0:59}
  x = 0.12 + 0.16*(n % 12) + 0.015*Cos(3*n);
  y = 0.1 + 0.2*Floor(n/12) + 0.02*Sin(5*n);
  Disk(2 + n) = {x, y, 0, 0.045 + 0.015*Sin(7*n)};
EndFor
BooleanDifference(99) = {Surface{1}; Delete;}{Surface{2:61}; Delete;};
Physical Curve("source") = Curve In BoundingBox{-0.01, -1, -1, 0.01, 2, 1};
Physical Curve("drain") = Curve In BoundingBox{1.99, -1, -1, 2.01, 2, 1};
Physical Surface("plate") = {99};
"""
SQUARE = """
[model]
name = "ssep"
[domain]
shape = "rectangle"
[reservoirs]
left = 0.1
right = 0.9
[target]
"""


def device(path):
    """The text of the demo's case on another file."""
    return DEMO.read_text().replace("../meshes/device.geo", str(path))


def write_mesh(script, triangles, path):
    """An ordinary, uniform mesh with about so many triangles."""
    gmsh.initialize()
    for option in ("General.Terminal", "Mesh.MeshSizeFromPoints", "Mesh.MeshSizeFromCurvature"):
        gmsh.option.setNumber(option, 0)
    gmsh.open(str(script))
    size = 0.01
    for _ in range(2):
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(2)
        count = len(gmsh.model.mesh.getElementsByType(2)[0])
        size *= np.sqrt(count / triangles)
    gmsh.write(str(path))
    gmsh.finalize()
    return count


def poisson(path):
    """The seconds to read a mesh, and solve Poisson's equation on it at degree 2."""
    started = time.perf_counter()
    mesh = dolfinx.io.gmsh.read_from_msh(path, MPI.COMM_SELF, gdim=2).mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    dolfinx.fem.petsc.LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[dolfinx.fem.dirichletbc(0.0, held, space)],
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        },
        petsc_options_prefix="poisson_",
    ).solve()
    return time.perf_counter() - started


def meshes():
    """The device as an ordinary .msh, against one Poisson solve on that mesh."""
    print(f"the .geo: {timing.solve(device(DEVICE), repeats=3)['seconds']:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for triangles in (5_000, 45_000, 180_000, 1_000_000):
            count = write_mesh(DEVICE, triangles, path := Path(folder, "device.msh"))
            ours = timing.solve(device(path), repeats=3 if triangles < 1e5 else 1)
            plain = float(timing.run([sys.executable, __file__, path])[0].split()[-1])
            print(
                f"{count} triangles: {ours['seconds']:.1f} s, {ours['memory']:.2f} GiB, "
                f"{ours['seconds'] / plain:.1f} Poisson solves"
            )


def porous():
    """A plate with 60 holes, as a geometry and as an ordinary .msh."""
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "plate.geo")).write_text(POROUS)
        count = write_mesh(script, 200_000, path := Path(folder, "plate.msh"))
        geometry, mesh = (timing.solve(device(file))["seconds"] for file in (script, path))
        print(
            f"the .geo: {geometry:.1f} s; {count} triangles: {mesh:.1f} s, {mesh / geometry:.1f}×"
        )


def tables():
    """Matrices of a smooth target, with and without noise of 0.02, against its formula."""
    formula = timing.solve(f'{SQUARE}profile = "0.1 + 0.8*x + 0.2*sin(pi*x)*cos(pi*y)"', repeats=3)
    print(f"the formula: {formula['seconds']:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for size in (64, 512):
            x = np.linspace(0, 1, size)
            smooth = 0.1 + 0.8 * x + 0.2 * np.sin(np.pi * x) * np.cos(np.pi * x[:, None])
            for noise in (0, 0.02):
                values = smooth + noise * np.random.default_rng(0).normal(size=smooth.shape)
                np.save(path := Path(folder, "rho.npy"), values)
                ours = timing.solve(f'{SQUARE}file = "{path}"\nsampling = "points"')
                print(
                    f"{size}², noise {noise}: {ours['seconds']:.1f} s, {ours['memory']:.2f} GiB, "
                    f"{ours['seconds'] / formula['seconds']:.1f}×"
                )


if __name__ == "__main__":
    print(poisson(sys.argv[1]))
