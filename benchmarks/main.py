"""Runs the benchmarks and prints their ratios: ./run bench [NAME ...]. Keep the machine idle."""

import argparse
import cProfile
import dataclasses
import pstats
import sys
import tempfile
import time
from pathlib import Path

import back_and_forth
import baseline
import inputs
import numpy as np
import sweep
import timing
from cases import CASES, HARD_CASES
from matplotlib.figure import Figure
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem.files.case import read_case

SQUARE = CASES["square"]
HERE = Path(__file__).resolve().parent
# The cheapest grids known to give the published scheme each accuracy, once it has settled.
BASELINE_GRIDS = [(20, 12, 1e-3), (36, 24, 3e-4), (64, 45, 1e-4)]
PHASES = {
    "meshing": [("domain.py", "mesh"), ("system.py", "adapted")],
    "steady states": [("steady_state.py", "__init__")],
    "the target's integrals": [("local_equilibrium.py", "integrate")],
    "action and gradient": [("action.py", "evaluate"), ("action.py", "gradient")],
    "Hessian products": [("action.py", "hessian_times")],
    "preconditioner": [("preconditioner.py", "apply"), ("relaxation.py", "relaxation")],
    "error indicators": [("indicators.py", "by_cell"), ("indicators.py", "by_interval")],
}


def speed():
    """Error against time on the paper's square, beside the published scheme."""
    ours, theirs = {}, {}
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
        result = timing.solve(timing.square(tolerance), repeats=5 if tolerance > 1e-5 else 3)
        ours[tolerance] = result["seconds"], abs(result["phi"] / SQUARE.phi - 1)
        print("ldf_fem at {:g}: {:.3f} s, error {:.1e}".format(tolerance, *ours[tolerance]))
    for cells, steps, accuracy in BASELINE_GRIDS:
        phi, seconds, _ = baseline.run(cells, steps, accuracy)
        theirs[accuracy] = seconds, abs(phi / SQUARE.phi - 1)
        print(
            "baseline on {}² × {}: {:.1f} s, error {:.1e}".format(cells, steps, *theirs[accuracy])
        )
    for tolerance in (1e-4, 1e-6):
        print(
            f"baseline at 1e-4 / ours at {tolerance:g}: {theirs[1e-4][0] / ours[tolerance][0]:.0f}×"
        )

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(*np.transpose([*theirs.values()]), "s-", label="the published scheme")
    axes.loglog(*np.transpose([*ours.values()]), "o-", label="ldf_fem, with its error control")
    axes.set(xlabel="seconds", ylabel="relative error in φ")
    axes.legend(frameon=False, loc="center right")
    figure.savefig("error_against_time.png", dpi=130)
    print("the chart is in error_against_time.png")


def ranks():
    """Two ranks against one, on a whole adaptive run."""
    case = inputs.device(inputs.DEVICE).replace("1e-4", "3e-8")
    one = timing.solve(case)
    print("{dofs} unknowns × {slices} slices: {seconds:.1f} s on one rank".format(**one))
    for name, more in (("time", ""), ("space", "time_ranks = 1\n")):
        seconds = timing.solve(case + more, 2)["seconds"]
        print(f"split in {name}: {seconds:.1f} s, {one['seconds'] / seconds:.2f}×")


def crowd():
    """More ranks than there are cores: φ, and the largest rank's memory."""
    case = timing.square(degree=4, mesh_size=1 / 32, time_intervals=8, time_degree=4)
    for count in (1, 2, 4, 8, 16):
        print(count, "ranks: φ = {phi:.12g}, {memory:.2f} GiB".format(**timing.solve(case, count)))


def currents():
    """The device's current against its profile, and a scan of 50, in one warm process."""

    def seconds(demo, question=ldf.solve, *arguments):
        runs = []
        for _ in range(5):
            case = read_case(HERE.parent / "demos" / f"{demo}.toml", MPI.COMM_WORLD)
            started = time.perf_counter()
            question(case.system, case.target, *arguments)
            runs.append(time.perf_counter() - started)
        return np.median(runs)

    profile, current = seconds("device"), seconds("current")
    print(f"a current {current:.2f} s, a profile {profile:.2f} s: {current / profile:.2f}")
    print(f"a scan of 50: {seconds('current', ldf.scan, 50) / current:.1f} solves")


def finite_time():
    """The annealed step, beside the back-and-forth iteration on the coarsest grid that will do."""
    start = ldf.Start(1, "where(x < 0, 0.8, 0.2)", annealed=True)

    def ours():
        system = ldf.System(ldf.SSEP, ldf.interval([-8, 8]), {"left": 0.8, "right": 0.2})
        result = ldf.solve(system, ldf.Current(region="x > 0", bias=1), start=start)
        return result.generating_function, result.seconds

    for name, run in (("ldf_fem", ours), ("baseline", lambda: back_and_forth.run(66, 66, 1e-5))):
        value, seconds, *_ = np.median([run() for _ in range(5)], axis=0)
        print(f"{name}: {seconds:.2f} s, error {abs(value / back_and_forth.EXACT - 1):.1e}")


def scale():
    """From 10⁴ to 10⁵ unknowns a slice."""
    grids = (
        {"degree": 2, "mesh_size": 1 / n, "time_intervals": 6, "time_degree": 3} for n in (50, 158)
    )
    small, large = (timing.solve(timing.square(**grid)) for grid in grids)
    for result in (small, large):
        print(
            "{dofs} unknowns × {slices} slices: {seconds:.1f} s, {memory:.2f} GiB".format(**result)
        )
    print(", ".join(f"{key} grew {large[key] / small[key]:.1f}×" for key in ("seconds", "memory")))


def scan():
    """A scan of 50 steps against 50 solves, all in one warm process."""
    SQUARE.solve()
    started = time.perf_counter()
    table = ldf.scan(SQUARE.system(), SQUARE.target, 50)
    together = time.perf_counter() - started
    targets = (f"rho_bar + {s}*({SQUARE.target} - rho_bar)" for s in table.fraction[1:])
    phis = [ldf.solve(SQUARE.system(), target).phi for target in targets]
    apart = time.perf_counter() - started - together
    difference = np.abs(np.divide(table.phi[1:], phis) - 1).max()
    print(f"{together:.1f} s / {apart:.1f} s = {together / apart:.2f}, same to {difference:.0e}")


def startup():
    """The whole process, for the README's first command and for --help."""
    command = timing.PROGRAMS / "ldf-fem"
    words = [command, "solve", HERE.parent / "demos" / "device.toml"]
    with tempfile.TemporaryDirectory() as cache:
        for label, more in (("cold", []), ("warm", []), ("warm, no pictures", ["--no-plots"])):
            print(f"{label}: {timing.run(words + more, {'XDG_CACHE_HOME': cache})[1]:.1f} s")
    print(f"--help: {np.median([timing.run([command, '--help'])[1] for _ in range(5)]):.2f} s")


def phases():
    """Where the time goes, on the paper's square."""
    for tolerance in (1e-4, 1e-6):
        SQUARE.solve(tolerance=tolerance)
        profile = cProfile.Profile()
        profile.runcall(SQUARE.solve, tolerance=tolerance)
        stats = pstats.Stats(profile)
        print(f"tolerance {tolerance:g}")
        for phase, places in PHASES.items():
            rows = [
                row
                for (path, _, name), row in stats.stats.items()
                if (Path(path).name, name) in places
            ]
            print(f"  {phase:24} {sum(row[3] for row in rows) / stats.total_tt:4.0%}")


def solvers():
    """The linear solvers, at sizes around those where the choice changes."""
    choices = {
        "PETSc": {"pc_factor_mat_solver_type": "petsc"},
        "MUMPS": {"pc_factor_mat_solver_type": "mumps"},
        "multigrid": {"ksp_type": "cg", "pc_type": "gamg"},
    }
    for domain, cells in [(ldf.rectangle, 50), (ldf.box, 6), (ldf.box, 11)]:
        grid = ldf.Discretization(degree=2, mesh_size=1 / cells, time_intervals=3, time_degree=2)
        warm_up = ldf.System(ldf.SSEP, domain(), {"left": 0.2})
        ldf.solve(warm_up, 0.2, discretization=dataclasses.replace(grid, mesh_size=1))
        times = []
        for name, options in choices.items():
            system = ldf.System(ldf.SSEP, domain(), {"left": 0.2, "right": 0.8})
            result = ldf.solve(
                system, "rho_bar + 0.2*sin(pi*x)*y", discretization=grid, petsc_options=options
            )
            times.append(f"{name} {result.seconds:.1f} s")
        print(f"{system.domain.dimension}d, {result.dofs} unknowns: {', '.join(times)}")


def kills():
    """A hundred kills at random moments."""
    print(timing.run([sys.executable, HERE / "kills.py"])[0].decode())


def accuracy():
    """True and estimated errors of the known cases, and of the device against a finer run."""
    for name, case in CASES.items():
        tolerance = 1e-8 if name in ("two_waves", "large_wave", "hot_spot", "cold_spot") else 1e-6
        _compare(name, case.solve(tolerance=tolerance), case.phi, tolerance)
    device = read_case(HERE.parent / "demos" / "device.toml", MPI.COMM_WORLD)
    finer = ldf.solve(device.system, device.target, tolerance=2e-6)
    _compare("device", ldf.solve(device.system, device.target), finer.phi, 1e-4)


def hard():
    """Histories that linger or are steep."""
    for name, (case, tolerance, _) in HARD_CASES.items():
        result = case.solve(tolerance=tolerance)
        print(f"{result.seconds:3.0f} s", end=" ")
        _compare(name, result, case.phi, tolerance)


def endurance():
    """500 solves in one process, on one rank and on two."""
    for launcher in ([], [timing.PROGRAMS / "mpiexec", "-n", 2]):
        print(timing.run([*launcher, sys.executable, HERE / "endurance.py"])[0].decode())


def _compare(name, result, phi, tolerance):
    error, estimate = abs(result.phi / phi - 1), result.error_estimate / phi
    print(f"{name:16} {phi:<15.12g} tolerance {tolerance:.0e}, estimate {estimate:.0e},", end=" ")
    print(f"error {error:.0e}, {len(result.minima)} minima, converged: {result.converged}")


def honesty():
    """The error bar on 1,660 random problems."""
    sweep.main(first=60_000, max_seconds=120)


BENCHMARKS = {
    f.__name__: f
    for group in (
        (speed, inputs.meshes, inputs.porous, inputs.tables, currents, finite_time),
        (ranks, crowd, scale, scan, startup, phases, solvers),
        (accuracy, hard, honesty, endurance, kills),
    )
    for f in group
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"no benchmark {', '.join(unknown)}; there are: {', '.join(BENCHMARKS)}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}")
        BENCHMARKS[name]()
