"""Solves in one process, most on a new mesh: ./run [-n 2] python benchmarks/endurance.py [COUNT]"""

import sys
from contextlib import suppress

import dolfinx
import psutil
from mpi4py import MPI

import ldf_fem as ldf


def spare_communicators():
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 20_000:
            taken.append(MPI.COMM_SELF.Dup())
    return len([comm.Free() for comm in taken])


def main(count=500):
    world = MPI.COMM_WORLD
    for number in range(1, count + 1):
        if number % 3:
            mesh = dolfinx.mesh.create_unit_square(world, 2 + number % 2, 2 + number % 5 // 3)
            system = ldf.System(ldf.SSEP, mesh, {"all": "0.3 + 0.3*x"})
        target = f"rho_bar + {0.1 + number / count / 10}*sin(pi*x)*sin(pi*y)"
        time_ranks = world.size if number % 2 else 1
        assert ldf.solve(system, target, tolerance=1e-2, time_ranks=time_ranks).converged
        if number % (count // 5) == 0:
            memory = max(world.allgather(psutil.Process().memory_info().rss)) / 2**20
            if (spare := spare_communicators()) and world.rank == 0:
                print(f"{number} solves: {memory:.0f} MiB, {spare} communicators spare", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
