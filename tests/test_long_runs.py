"""Scripts that loop, run in pools, or live under a batch system."""

import logging
import pickle
import sys
import threading
import time

import dolfinx
import launch
import numpy as np
import pytest
from cases import CASES, line
from endurance import spare_communicators
from mpi4py import MPI

import ldf_fem as ldf
from ldf_fem import stack
from ldf_fem.action.action import Action
from ldf_fem.cli import display
from ldf_fem.control import budget
from ldf_fem.minimise import stability
from ldf_fem.progress import status

WAVE = "rho_bar + 0.2*sin(pi*x)"


def script(text, **environment):
    run = launch.script(text, env=environment)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.parallel
@pytest.mark.parametrize("time_ranks", [1, None])
def test_a_loop_over_new_meshes_leaks_no_communicators(time_ranks):
    spare = []
    for cells in range(4, 10):
        mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        ldf.solve(ldf.System(ldf.SSEP, mesh, {"all": "0.2 + x/2"}), WAVE, time_ranks=time_ranks)
        spare.append(spare_communicators())
    assert spare[-1] >= spare[1]


def test_no_option_disarms_the_check_of_a_minimum():
    case, options = CASES["twin_minima"], {"eps_type": "lobpcg", "eps_max_it": 1}
    assert case.solve(search=False, petsc_options=options).phi == pytest.approx(case.phi, rel=1e-4)


def test_sloppy_solvers_give_the_right_phi_or_none():
    options = {"pc_type": "jacobi", "ksp_rtol": 0.3, "snes_rtol": 0.9}
    with pytest.raises(ldf.SolverError, match="no steady state"):
        ldf.solve(line(ldf.SSEP.with_field(5), 0.2, 0.8), WAVE, petsc_options=options)
    del options["snes_rtol"]
    result = ldf.solve(line(ldf.SSEP, 0.2, 0.8), WAVE, petsc_options=options)
    assert result.phi == pytest.approx(ldf.exact.ssep(WAVE, 0.2, 0.8), rel=1e-4)


def test_options_reach_the_solver_of_the_modes(capfd):
    options = {"pc_type": "lu", "eps_view": None}
    modes = ldf.modes(line(ldf.SSEP, 0.2, 0.8), 2, petsc_options=options)
    assert modes.eigenvalues == pytest.approx(np.pi**2 * np.array([1, 4]))
    assert "type: lu" in capfd.readouterr().out


def test_ctrl_c_within_slepc_arrives_as_itself(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    def ritz_pair(*arguments):
        monkeypatch.setattr(Action, "hessian_times", interrupted)
        return usual(*arguments)

    usual = stability._ritz_pair
    monkeypatch.setattr(stability, "_ritz_pair", ritz_pair)
    with pytest.raises(KeyboardInterrupt):
        ldf.solve(line(ldf.KMP, 1, 2), WAVE)


def test_dolfinx_may_be_imported_first():
    assert script("import dolfinx, ldf_fem; print(ldf_fem.interval().dimension)") == "1\n"


def test_a_scripts_own_signals_survive_petsc_and_gmsh():
    text = """
import os, signal
signal.signal(signal.SIGHUP, signal.SIG_IGN)
signal.signal(signal.SIGTERM, lambda *_: print("mine"))
import ldf_fem as ldf
ldf.disk().mesh()
for number in signal.SIGHUP, signal.SIGTERM:
    os.kill(os.getpid(), number)
print("alive")
"""
    assert script(text) == "mine\nalive\n"


def test_a_cache_that_is_purged_or_unusable(tmp_path):
    text = (
        "import ldf_fem as l; print(l.solve(l.System(l.SSEP, l.interval(), {'all': .5}), .6).phi)"
    )
    first = script(text, XDG_CACHE_HOME=str(tmp_path))
    assert len([library.unlink() for library in list(tmp_path.rglob("*.so"))]) > 1
    assert script(text, XDG_CACHE_HOME=str(tmp_path)) == first
    (tmp_path / "file").touch()
    assert script(text, XDG_CACHE_HOME=str(tmp_path / "file")) == first


def test_a_control_groups_memory_in_use_is_not_free(tmp_path, monkeypatch):
    for name, text in [
        ("max", "1000"),
        ("current", "700"),
        ("stat", "anon 600\ninactive_file 100"),
    ]:
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(budget, "_CONTROL_GROUPS", tmp_path)
    assert budget.memory_available(MPI.COMM_SELF) == pytest.approx(0.8 * 400)


@pytest.mark.parametrize(
    ("version", "scalar", "cause"),
    [("0.9.0", np.float64, "too old"), ("0.11.0", np.complex128, "complex")],
)
def test_an_unfit_dolfinx_is_named(version, scalar, cause):
    with pytest.raises(ImportError, match=cause):
        stack.require_fit(version, scalar)


def test_a_result_can_be_pickled():
    result = ldf.solve(line(ldf.SSEP, 0.2, 0.8), WAVE)
    again = pickle.loads(pickle.dumps(result))
    assert (again.phi, again.case, again.action(-0.1)) == (
        result.phi,
        result.case,
        result.action(-0.1),
    )


def test_a_second_thread_is_refused():
    system, refusals = line(ldf.SSEP, 0.2, 0.8), []

    def other():
        with pytest.raises(ldf.InputError, match="not thread-safe") as refusal:
            ldf.solve(system, 0.5)
        refusals.append(refusal)

    def target(x):
        if not refusals:
            (thread := threading.Thread(target=other)).start()
            thread.join()
        return 0.5 + 0 * x[0]

    assert ldf.solve(system, target).converged and refusals


def test_a_log_is_told_the_phase_when_nothing_else_is_said(monkeypatch, capsys):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0.01)
    heard, deadline = "", time.monotonic() + 30
    with display.showing_progress(True):
        status(MPI.COMM_SELF, phase="meshing")
        while "meshing (" not in heard and time.monotonic() < deadline:
            heard += capsys.readouterr().err
    assert "meshing (" in heard and "\x1b" not in heard


def test_a_terminal_shows_the_phase_the_error_and_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with display.showing_progress(True):
        status(MPI.COMM_SELF, phase="minimising", error="error 3e-4 of 1e-4", steps=4, done=1)
        logging.getLogger("ldf_fem").info("[bold] stays text")
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("minimising", "3e-4 of 1e-4", "25%", "[bold] stays text"))
