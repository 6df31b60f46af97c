import json
import signal
import sys

import launch
import pytest
from cases import TIGHT, WAVE, WAVE_ON_LINE

import ldf_fem as ldf
from ldf_fem.files.checkpoints import Checkpoints

EXACT = ldf.exact.ssep(WAVE, 0.1, 0.9)
CASE = WAVE_ON_LINE + TIGHT
BUDGET = "max_unknowns = 1500\n"


@pytest.fixture
def solve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def solve(text, *flags):
        (tmp_path / "case.toml").write_text(text)
        return launch.in_process("solve", "case.toml", "--json", "--no-plots", *flags)

    return solve


def phi_of(run):
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)["phi"]


@pytest.mark.parallel
def test_a_solve_goes_on_from_its_checkpoint(tmp_path):
    system = ldf.System(ldf.SSEP, ldf.interval(), {"left": 0.1, "right": 0.9})
    grid = ldf.Discretization(degree=6, time_intervals=6, time_degree=3)
    options = {"discretization": grid, "checkpoint": tmp_path}
    first, second = (ldf.solve(system, WAVE, **options) for _ in range(2))
    assert second.phi == pytest.approx(first.phi, rel=1e-10)
    assert second.krylov_iterations < first.krylov_iterations / 2
    with pytest.raises(ldf.InputError, match="the case has changed"):
        ldf.solve(system, "rho_bar + 0.1*sin(2*pi*x)", **options)


def test_resuming_nothing_and_resuming_a_finished_run(solve):
    first = solve(CASE, "--resume")
    assert "starting afresh" in first.stderr
    assert phi_of(first) == pytest.approx(EXACT, rel=1e-8)
    again = solve("# a comment\n" + CASE, "--resume")
    assert "finished result" in again.stderr
    assert again.stdout == first.stdout


def test_a_run_short_of_its_budget_goes_on_with_a_larger_one(solve, tmp_path):
    assert solve(CASE + BUDGET).returncode == 3
    resumed = solve(CASE, "--resume")
    assert "resuming from the checkpoint" in resumed.stderr
    assert phi_of(resumed) == pytest.approx(EXACT, rel=1e-8)
    assert not list(tmp_path.glob("case.out/checkpoint*"))


@pytest.mark.parametrize("budget", ["", BUDGET], ids=["finished", "unfinished"])
def test_a_changed_case_is_refused_but_can_start_afresh(solve, tmp_path, budget):
    phi = json.loads(solve(CASE + budget).stdout)["phi"]
    changed = CASE.replace("0.2*", "0.1*")
    refused = solve(changed, "--resume")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "the case has changed" in refused.stderr
    assert ldf.load(tmp_path / "case.out").phi == phi
    exact = ldf.exact.ssep(WAVE.replace("0.2*", "0.1*"), 0.1, 0.9)
    assert phi_of(solve(changed)) == pytest.approx(exact, rel=1e-8)


def test_a_refused_case_does_not_disown_the_result(solve):
    phi = phi_of(solve(CASE))
    assert solve(CASE.replace("0.2*", "2*")).returncode == 2
    assert phi_of(solve(CASE, "--resume")) == phi


def test_a_damaged_checkpoint_costs_only_time(solve, tmp_path):
    solve(CASE + BUDGET)
    next(tmp_path.glob("case.out/checkpoint-*/remainder0.npy")).write_bytes(b"")
    resumed = solve(CASE, "--resume")
    assert "damaged" in resumed.stderr
    assert phi_of(resumed) == pytest.approx(EXACT, rel=1e-8)


def test_a_folder_of_the_users_is_no_place_for_checkpoints(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ldf.InputError, match="not an earlier result"):
        Checkpoints(tmp_path, "", ldf.interval().comm)


# The command, held up just after its first checkpoint: rank 0 at work, any others waiting in MPI.
STALLED = """
import sys, time
sys.argv[0] = "ldf-fem"
from ldf_fem.cli import main, process

def stall(store, snapshot):
    record(store, snapshot)
    if MPI.COMM_WORLD.rank == 0:
        print("stalled", file=sys.stderr, flush=True)
        time.sleep(600)
    MPI.COMM_WORLD.barrier()

def stop_on_signals(farewell, genuine=process.stop_on_signals):
    global MPI, record
    genuine(farewell)
    import ldf_fem.stack
    from mpi4py import MPI
    from ldf_fem.files.checkpoints import Checkpoints
    record, Checkpoints.record = Checkpoints.record, stall

process.stop_on_signals = stop_on_signals
sys.exit(main.main())
"""


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGKILL, 1)]
)
def test_an_interrupted_run_resumes_to_the_same_phi(solve, tmp_path, number, ranks):
    (tmp_path / "case.toml").write_text(CASE)
    with launch.started([sys.executable, "-c", STALLED, "solve", "case.toml"], ranks=ranks) as job:
        assert "stalled\n" in job.stderr
        job.send_signal(number)
        _, stderr = job.communicate(timeout=launch.TIMEOUT)
    assert job.returncode != 0
    if number != signal.SIGKILL:
        assert "run: ldf-fem solve case.toml --resume" in stderr
        assert "Traceback" not in stderr and "PETSC" not in stderr
    resumed = solve(CASE, "--resume")
    assert "resuming from the checkpoint" in resumed.stderr
    assert phi_of(resumed) == pytest.approx(EXACT, rel=1e-8)


def test_the_lock_of_a_killed_compilation_blocks_nothing(tmp_path):
    source = """
        import pathlib
        import ldf_fem as ldf
        from ldf_fem.algebra import compiler

        def variance():
            compiler._module.cache_clear()
            system = ldf.System(ldf.SSEP, ldf.interval(), {"left": 0.2, "right": 0.8})
            return ldf.correlation(system, mesh_size=0.5).local([0.5])

        before = variance()
        products = [p for p in pathlib.Path().rglob("*") if p.suffix in (".cached", ".so", ".json")]
        assert len(products) == 6
        for product in products:  # leaves what a kill does: the sources, and the locks
            product.unlink()
        assert variance() == before
        assert all(product.exists() for product in products)
    """
    run = launch.script(source, cwd=tmp_path, env={"XDG_CACHE_HOME": tmp_path / "cache"})
    assert run.returncode == 0, run.stderr
