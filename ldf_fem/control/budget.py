"""How much memory a discretisation needs, and how much there is."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from ldf_fem.action.stiffness import MOST_OWN_NODES
from ldf_fem.algebra.linear import Method
from ldf_fem.mesh.simplices import node_estimate

GIB = 2.0**30
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def memory_needed(cells: float, dimension: int, degree: int, slices: int, time_ranks: int) -> float:
    """Roughly the bytes that one solve takes, over all the ranks."""
    nodes = node_estimate(cells, dimension, degree)
    entries = 0.85 * cells * math.comb(degree + dimension, dimension) ** 2
    if Method.for_size(nodes, dimension, 1) is Method.MULTIGRID:
        factor = 2 * entries
    else:
        fill = {1: 0.0, 2: 1.8 * math.log2(nodes), 3: 6 * nodes ** (1 / 3)}[dimension]
        factor = entries / 2 + nodes * fill
    own_factor = 3 * entries + factor if nodes < MOST_OWN_NODES[dimension] else 0
    each_slice = 12 * own_factor + 500 * nodes + 30_000
    resolvents = min(slices, 8) * 12 * (entries + factor)
    each_group = 150 * entries + 36 * factor + 80 * slices**2
    return slices * each_slice + resolvents + time_ranks * each_group


def memory_available(comm: MPI.Comm) -> float:
    """The bytes that we may take, over all the machines of the job. Collective."""
    free = float(psutil.virtual_memory().available)
    for limit, usage in _control_files():
        with suppress(OSError, ValueError):  # there is no such group, or its limit is "max"
            free = min(free, float(limit.read_text()) - _in_use(usage))
    return 0.8 * sum(dict(comm.allgather((MPI.Get_processor_name(), free))).values())


def _control_files() -> Iterator[tuple[Path, Path]]:
    """Where a container or a batch system may have capped our memory, and counts its use."""
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else ():
        group = Path(line.split(":", 2)[2].lstrip("/"))
        for folder in (group, *group.parents):
            new, old = _CONTROL_GROUPS / folder, _CONTROL_GROUPS / "memory" / folder
            yield new / "memory.max", new / "memory.current"
            yield old / "memory.limit_in_bytes", old / "memory.usage_in_bytes"


def _in_use(usage: Path) -> float:
    """A group's bytes, less the cached files that the kernel would give up."""
    used = 0.0
    with suppress(OSError, ValueError):
        used = float(usage.read_text())
        counts = dict(map(str.split, usage.with_name("memory.stat").read_text().splitlines()))
        for name in ("inactive_file", "active_file"):
            used -= float(counts.get(f"total_{name}", counts.get(name, 0)))
    return used
