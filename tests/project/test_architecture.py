"""The direction of imports, and the public names, which stay for good."""

import ast
import re
from pathlib import Path

import ldf_fem as ldf

PACKAGE = Path(ldf.__file__).parent
# Each part may import from its own line and from the lines below.
LAYERS = [
    "cli",
    "__init__ exact api result",
    "plot files",
    "questions",
    "control",
    "minimise",
    "unknowns",
    "action theory",
    "results statement",
    "closed_forms",
    "physics",
    "domain quadrature",
    "algebra",
    "mesh",
    "formula checks deadline parallel sharing progress errors stack undocumented",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "ldf_fem" and name[1:])


IMPORTS = {
    (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), part)
    for path in PACKAGE.rglob("*.py")
    for part in imported_parts(path)
    if part != "__version__"
}


def test_imports_point_down():
    assert [(user, used) for user, used in IMPORTS if DEPTH[used] < DEPTH[user]] == []


def test_pictures_and_files_never_see_the_solver():
    used = {used for user, used in IMPORTS if user in ("plot", "files")} - {"plot", "files"}
    assert min(map(DEPTH.get, used)) == DEPTH["results"]


def test_the_solver_never_sees_a_closed_form():
    assert {user for user, used in IMPORTS if used == "closed_forms"} == {"closed_forms", "exact"}


def test_no_folder_holds_more_than_14_modules():
    folders = [path.parent for path in PACKAGE.rglob("*.py")]
    assert {folder.name for folder in folders if folders.count(folder) > 14} == set()


def test_only_one_module_touches_the_inside_of_dolfinx():
    users = [path.name for path in PACKAGE.rglob("*.py") if "_cpp_" in path.read_text("utf-8")]
    assert users == ["undocumented.py"]


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "python.md").read_text(encoding="utf-8")
    for module in (ldf, ldf.exact):
        assert [name for name in module.__all__ if not hasattr(module, name)] == []
        assert [
            name for name in module.__all__ if not re.search(rf"`(exact\.)?{name}\b", reference)
        ] == []
