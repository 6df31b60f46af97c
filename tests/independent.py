"""Answers by other methods than ours: plain DOLFINx, a master equation, and Hamilton's ODEs."""

import dolfinx
import gmsh
import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse
from scipy.integrate import simpson, solve_bvp
from scipy.sparse.linalg import eigs, splu


class Plate:
    """Diffusion on a .geo file's surface, with quartic elements that shrink toward its points."""

    def __init__(self, path, contacts, size=0.08):
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path))
        points = np.array([gmsh.model.getValue(*point, []) for point in gmsh.model.getEntities(0)])
        gmsh.model.mesh.setSizeCallback(
            lambda _, __, *place: min(
                size, 1e-6 + 0.7 * np.linalg.norm(points - place[:3], axis=1).min()
            )
        )
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
        data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2)
        gmsh.finalize()
        self.space = space = dolfinx.fem.functionspace(data.mesh, ("Lagrange", 4))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.stiffness, self.mass = (
            dolfinx.fem.assemble_matrix(dolfinx.fem.form(form * ufl.dx(degree=10)))
            .to_scipy()
            .copy()
            for form in (ufl.dot(ufl.grad(u), ufl.grad(v)), u * v)
        )
        facets = (data.facet_tags.find(data.physical_groups[name].tag) for name in contacts)
        held = [dolfinx.fem.locate_dofs_topological(space, 1, some) for some in facets]
        self.free = np.setdiff1d(np.arange(self.mass.shape[0]), np.concatenate(held))
        self.harmonics = np.zeros((len(held), self.mass.shape[0]))
        inner = splu(self.stiffness[self.free][:, self.free].tocsc())
        for row, dofs in zip(self.harmonics, held, strict=True):
            row[dofs] = 1
            row[self.free] = -inner.solve((self.stiffness @ row)[self.free])

    def conductances(self):
        """[contact, contact] off the diagonal."""
        return -self.harmonics @ self.stiffness @ self.harmonics.T

    def survival(self, duration, count=20):
        """The chance of meeting no contact in this time, by Talbot's contour."""
        stiffness, mass = (
            matrix[self.free][:, self.free] for matrix in (self.stiffness, self.mass)
        )
        load, chance = self.mass.sum(axis=1).A1[self.free], np.zeros(self.mass.shape[0])
        for angle in np.pi * (np.arange(count // 2) + 0.5) * 2 / count:
            z = count / duration * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
            slope = count / duration * (0.25j - 0.2388 * angle)
            part = splu((stiffness + z * mass).tocsc()).solve(load + 0j)
            chance[self.free] += 2 / count * (np.exp(z * duration) * slope * part).imag
        return chance

    def integral(self, values):
        return (self.mass @ values).sum()


def exclusion_process(bias, left, right, bonds):
    """The greatest eigenvalue of the tilted generator, for what leaves to the right."""
    sites, states = bonds - 1, np.arange(2 ** (bonds - 1))
    moves = [(states ^ 1, np.where(states & 1, 1 - left, left), 1.0)]
    is_full = states >> (sites - 1) & 1
    tilt = np.exp(np.where(is_full, bias, -bias))
    moves.append((states ^ 1 << (sites - 1), np.where(is_full, 1 - right, right), tilt))
    moves += [
        (states ^ 3 << i, (states >> i ^ states >> (i + 1)) & 1, 1.0) for i in range(sites - 1)
    ]
    generator = sum(
        sparse.csr_array((rates * weight, (after, states))) - sparse.diags_array(rates * 1.0)
        for after, rates, weight in moves
    )
    return eigs(generator, 1, which="LR", v0=np.ones(len(states)), tol=1e-14)[0][0].real


def driven_exclusion(bias, field, diffusivity, height):
    """μ and the current for σ = 2ρ(1 − ρ) between reservoirs at ½, from a bump of this height."""

    def slopes(_, y, current):
        rho, force, _ = y
        D, sigma = diffusivity(rho), 2 * rho * (1 - rho)
        bend = -(1 - 2 * rho) * force * (field + force) / D
        return np.array([(sigma * (field / 2 + force) - current[0]) / D, bend, force])

    def misses(start, end, _):
        return np.array([start[0] - 0.5, end[0] - 0.5, start[2], end[2] - bias])

    x = np.linspace(0, 1, 201)
    rho = 0.5 + height * np.sin(np.pi * x)
    current = (field / 2 + bias) * np.mean(2 * rho * (1 - rho))
    force = (current + diffusivity(rho) * np.gradient(rho, x)) / (2 * rho * (1 - rho)) - field / 2
    found = solve_bvp(
        slopes, misses, x, [rho, force, bias * x], [current], tol=1e-9, max_nodes=10**5
    )
    assert found.success
    rho, force, _ = found.sol(x := np.linspace(0, 1, 2001))
    return simpson(found.p[0] * force - rho * (1 - rho) * force**2, x=x), found.p[0]
