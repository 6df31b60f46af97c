"""The declared dependencies, their pins, and the script that installs them."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from launch import finished
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import ldf_fem

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]
OPTIONAL = [
    Requirement(line) for extra in PROJECT["optional-dependencies"].values() for line in extra
]
COMES_WITH_DOLFINX = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "slepc4py", "ufl"}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def with_their_requirements(requirements):
    for requirement in requirements:
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            yield requirement
            needs = metadata.requires(requirement.name) or []
            yield from with_their_requirements(map(Requirement, needs))


def test_every_import_is_a_declared_dependency():
    sources = [*ROOT.glob("ldf_fem/**/*.py"), *ROOT.glob("demos/*.py")]
    modules = {module for path in sources for module in imported_modules(path)}
    own = {"ldf_fem", *(path.stem for path in ROOT.glob("demos/*.py"))}
    declared = {canonicalize_name(requirement.name) for requirement in REQUIRED}
    providers = metadata.packages_distributions()
    undeclared = {
        module
        for module in modules - own - COMES_WITH_DOLFINX - sys.stdlib_module_names
        if declared.isdisjoint(map(canonicalize_name, providers.get(module, [module])))
    }
    assert not undeclared


def test_all_that_is_installed_is_pinned_to_a_version_that_fits():
    lines = re.findall(r"^[^#].*", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    pins = {canonicalize_name(name): pin for name, pin in (line.split("==") for line in lines)}
    for requirement in with_their_requirements(REQUIRED + OPTIONAL):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier, requirement


def test_the_conda_environment_has_every_dependency():
    conda_names = {"gmsh": "python-gmsh", "matplotlib": "matplotlib-base"}
    listed = re.findall(r"^  - ([\w-]+)", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    assert {conda_names.get(each.name, each.name) for each in REQUIRED} <= set(listed)


def test_the_citation_names_this_version():
    assert f"\nversion: {ldf_fem.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_without_dolfinx_one_message_gives_the_ways_to_get_it(tmp_path):
    # -S leaves out site-packages, and DOLFINx with them.
    attempt = finished(
        [sys.executable, "-S", "-c", "import ldf_fem"], cwd=tmp_path, env={"PYTHONPATH": ROOT}
    )
    assert attempt.returncode != 0
    assert all(way in attempt.stderr for way in ("[binary]", "environment.yml", "docker"))


@pytest.mark.parametrize("words", [["-n"], ["-n", "0", "solve"], ["-n", "solve", "case.toml"]])
def test_the_script_refuses_a_bad_number_of_ranks(words):
    attempt = finished([ROOT / "run", *words])
    assert (attempt.returncode, attempt.stdout) == (2, "")
    assert "number of ranks" in attempt.stderr


def test_a_test_that_fails_on_one_rank_ends_the_job(tmp_path):
    (tmp_path / "test_lopsided.py").write_text(
        "import pytest\n"
        "from mpi4py import MPI\n"
        "@pytest.mark.parallel\n"
        "def test_lopsided():\n"
        "    MPI.COMM_WORLD.barrier()\n"
        "    assert MPI.COMM_WORLD.rank == 0\n"
        "    MPI.COMM_WORLD.barrier()\n"
    )
    job = finished([sys.executable, ROOT / "tests/every_rank.py"], ranks=2, cwd=tmp_path)
    assert job.returncode != 0
    assert "FAILED on rank 1: test_lopsided.py::test_lopsided" in job.stderr
    assert job.stdout.count("test session starts") == 1
