import csv
import dataclasses
import json
from pathlib import Path

import launch
import numpy as np
import pytest
from cases import LINE, WAVE, WAVE_ON_LINE
from launch import in_process

import ldf_fem as ldf
from ldf_fem import api
from ldf_fem.plot import pictures as plot
from ldf_fem.results.solution import Summary

EXACT = ldf.exact.ssep(WAVE, 0.1, 0.9)


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(WAVE_ON_LINE)
    return Path("case.toml")


def answer(run, status=0):
    assert run.returncode == status, run.stderr
    return json.loads(run.stdout, parse_constant=pytest.fail)


def refusal(run, status=2):
    assert (run.returncode, run.stdout) == (status, ""), run.stderr
    assert run.stderr.count("ldf-fem: error: ") == 1 and "Traceback" not in run.stderr
    return run.stderr.splitlines()[-1]


def test_a_new_case_runs_as_it_stands_and_is_never_overwritten():
    assert in_process("new", "cases/first.toml").returncode == 0
    run = in_process("solve", "cases/first.toml", "--no-plots")
    assert run.returncode == 0
    phi, error = map(float, run.stdout.splitlines()[0].removeprefix("φ = ").split(" ± "))
    assert phi == pytest.approx(ldf.load("first.out").phi) and error < 1e-4 * phi
    assert "exists already" in refusal(in_process("new", "case.toml"))
    assert Path("case.toml").read_text() == WAVE_ON_LINE


def test_two_ranks_print_one_json_object_whatever_the_libraries_print():
    chatter = {"PETSC_OPTIONS": "-log_view"}
    run = launch.command("solve", "case.toml", "--json", "--no-plots", ranks=2, env=chatter)
    numbers = answer(run)
    assert list(numbers) == [field.name for field in dataclasses.fields(Summary)]
    assert numbers["phi"] == pytest.approx(EXACT, rel=1e-4) and numbers["ranks"] == 2
    assert "PETSc Performance Summary" in run.stderr
    assert run.stderr.count("the result is in case.out") == 1


def test_the_result_keeps_the_inputs(case):
    case.write_text(text := f'{LINE}[target]\nfile = "rho.csv"  # measured\n')
    Path("rho.csv").write_text(table := "x,rho\n0,0.1\n0.5,0.7\n1,0.9\n")
    phi = answer(in_process("solve", case, "--json", "--no-plots"))["phi"]
    case.unlink()
    Path("rho.csv").unlink()
    result = ldf.load("case.out")
    assert (result.phi, result.case["target"]) == (phi, {"file": "rho.csv"})
    copies = sorted(Path("case.out").glob("result-*/inputs/*"))
    assert [copy.read_text() for copy in copies] == [text, table]


@pytest.mark.parametrize("words", [["solve"], ["scan", "--steps", 1]])
def test_short_of_the_tolerance_is_status_3_with_the_files_written(case, words):
    case.write_text(WAVE_ON_LINE + "[solver]\ntolerance = 1e-9\nmax_unknowns = 500\n")
    numbers = answer(in_process(*words, case, "--json", "--no-plots", "--out", "out"), status=3)
    assert not numbers["converged"] and "max_unknowns" in numbers["reason"]
    assert Path("out", "result.json" if words == ["solve"] else "scan.csv").exists()


def test_modes_need_no_target(case):
    case.write_text(LINE)
    numbers = answer(in_process("modes", case, "--count", 3, "--json", "--no-plots"))
    assert numbers["eigenvalues"] == pytest.approx((np.pi * np.arange(1, 4)) ** 2, rel=1e-7)
    assert numbers["converged"] and numbers["error_estimate"] < 1e-7
    assert json.loads(Path("case.modes.out/modes.json").read_text()) == numbers


def test_a_scan_is_printed_and_tabulated():
    run = in_process("scan", "case.toml", "--steps", 2, "--no-plots")
    exact = [0, ldf.exact.ssep(WAVE.replace("0.2*", "0.1*"), 0.1, 0.9), EXACT]
    printed = [float(line.split()[1]) for line in run.stdout.splitlines()[1:]]
    rows = csv.DictReader(Path("case.scan.out/scan.csv").read_text().splitlines())
    for column in (printed, [float(row["phi"]) for row in rows]):
        assert column == pytest.approx(exact, rel=1e-4)


def test_the_commands_share_a_folder_and_replace_only_their_own_files():
    def names():
        return {path.name for path in Path("out").glob("[!.]*.*")}

    for words in (["modes", "--count", 2], ["scan", "--steps", 1], ["solve"]):
        run = in_process(*words, "case.toml", "--out", "out")
        assert run.returncode == 0 and "warning" not in run.stderr, run.stderr
    kept = {"modes.json", "modes.png", "scan.csv", "scan.json", "scan.png", "result.json"}
    assert names() == kept | {"overview.png", "history.pvd"}
    listed = in_process("plot", "out").stdout.split()
    assert names() == kept | {Path(path).name for path in listed} > kept | {"overview.png"}
    in_process("solve", "case.toml", "--out", "out", "--no-plots")
    assert names() == kept and not Path("out/history").exists()


def test_a_picture_that_fails_only_warns(monkeypatch):
    def fail(*_):
        raise plot.renderer.RenderingError("no OpenGL")

    monkeypatch.setattr(plot, "overview", fail)
    monkeypatch.setattr(plot, "gallery", fail)
    run = in_process("solve", "case.toml", "--json")
    assert answer(run)["phi"] == ldf.load("case.out").phi
    assert "warning: no overview.png was written: no OpenGL" in run.stderr
    assert "no OpenGL" in refusal(in_process("plot", "case.out"), status=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WAVE_ON_LINE.replace("0.2*", "2*"), "case.toml: [target] profile: the target is"),
        (
            WAVE_ON_LINE + "[solver]\ntime_ranks = 2",
            "case.toml: [solver] time_ranks = 2 must divide",
        ),
        (WAVE_ON_LINE + "[solver]\nmodes = 999", "case.toml: [solver] modes: the number of modes"),
        (
            WAVE_ON_LINE + "[discretization]\nmesh_size = 1e-12",
            "case.toml: [discretization] a discretisation",
        ),
        (LINE + "[observable]\nweight = 1\nvalue = 2", "case.toml: [observable] "),
    ],
    ids=["range", "ranks", "modes", "memory", "observable"],
)
def test_the_solvers_refusals_name_the_key_and_leave_no_folder(case, text, message):
    case.write_text(text)
    assert message in refusal(in_process("solve", case, "--json"))
    assert not Path("case.out").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "gone.toml"], "gone.toml: no such file"),
        (["solve", "case.toml", "--out", "."], "not an earlier result"),
        (["solve", "case.toml", "--out", "case.toml/out"], "cannot write in case.toml/out"),
        (["solve", "case.toml", "--out", ""], "the path is empty"),
        (["scan", "case.toml", "--steps", "0"], "--steps: must be a whole number"),
        (["plot", "."], "holds no result"),
    ],
)
def test_bad_arguments_are_refused_before_any_solving(words, message, monkeypatch):
    monkeypatch.setattr(api, "solve", pytest.fail)
    assert message in refusal(in_process(*words))


@pytest.mark.parametrize("words", [["solve", "gone.toml"], ["solve"]])
def test_bad_input_on_two_ranks_is_one_message(words):
    run = launch.command(*words, ranks=2)
    assert refusal(run) == run.stderr.strip()


def test_a_failed_computation_is_status_1(monkeypatch):
    def fail(*_, **__):
        raise ldf.SolverError("no steady state")

    monkeypatch.setattr(api, "solve", fail)
    assert "no steady state" in refusal(in_process("solve", "case.toml"), status=1)


@pytest.mark.parametrize("kind", ["ZeroDivisionError", "InputError"])
def test_an_error_on_one_rank_ends_the_job(kind):
    source = f"""
        import sys
        from ldf_fem import InputError, api
        from ldf_fem.cli import main, roll_call
        from mpi4py import MPI

        def fail(*_, **__):
            raise {kind}("on rank 1 alone")

        if MPI.COMM_WORLD.rank == 1:
            api.solve, roll_call._PATIENCE_SECONDS = fail, 0.2
        sys.exit(main.main())
    """
    run = launch.script(source, "solve", "case.toml", ranks=2)
    assert run.returncode != 0 and "on rank 1 alone" in run.stderr


def test_help_loads_no_numerical_library():
    run = launch.command("--help", env={"PYTHONPROFILEIMPORTTIME": 1})
    assert run.returncode == 0 and "solve" in run.stdout
    assert "argparse" in run.stderr and "numpy" not in run.stderr and "mpi4py" not in run.stderr
    assert launch.command("--version").stdout == f"ldf-fem {ldf.__version__}\n"


def test_without_dolfinx_one_message_says_how_to_get_it():
    source = """
        import sys
        sys.argv[0] = "ldf-fem"
        sys.modules.update(dolfinx=None, dolfinx_solver=None)
        from ldf_fem.cli.main import main
        sys.exit(main())
    """
    run = launch.script(source, "solve", "case.toml")
    assert run.returncode == 1 and "conda" in run.stderr and "Traceback" not in run.stderr
