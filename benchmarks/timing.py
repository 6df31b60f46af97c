"""Times the command as a user runs it: each figure comes from a process of its own."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAMS = Path(sys.executable).parent
SQUARE = """
[model]
name = "ssep"
[domain]
shape = "rectangle"
bounds = [[-0.5, 0.5], [-0.5, 0.5]]
[reservoirs]
all = "0.25*sin(3*atan2(y, x)) + 0.55 + 0.5*y"
[target]
profile = "rho_bar + 0.15*cos(pi*x)*cos(pi*y) - 0.25*cos(pi*x)*sin(2*pi*y)"
"""


def square(tolerance=None, **discretization):
    """The text of the paper's 2d case."""
    solver = f"[solver]\ntolerance = {tolerance}\n" if tolerance else ""
    grid = "".join(f"{key} = {value}\n" for key, value in discretization.items())
    return f"{SQUARE}{solver}[discretization]\n{grid}"


def run(words, environment=None):
    """A program's output, its seconds, and the GiB that its largest process took."""
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [str(word) for word in words],
            cwd=folder,
            env=os.environ | (environment or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{words} failed")
    return output, time.perf_counter() - started, usage.ru_maxrss / 2**20


def solve(case, ranks=1, repeats=1):
    """The JSON of `ldf-fem solve`, with the median of its `seconds`, and its `memory`."""
    launcher = [PROGRAMS / "mpiexec", "-n", ranks] if ranks > 1 else []
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(case)
        file.flush()
        words = [*launcher, PROGRAMS / "ldf-fem", "solve", file.name, "--json", "--no-plots"]
        runs = [run(words) for _ in range(repeats)]
    results = [json.loads(output) for output, _, _ in runs]
    seconds = statistics.median(result["seconds"] for result in results)
    return results[0] | {"seconds": seconds, "memory": runs[0][2]}
