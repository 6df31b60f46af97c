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
    "plot",
    "files",
    "solver",
    "action",
    "theory",
    "system steady_state reservoirs profiles",
    "algebra",
    "models domain",
    "formula checks parallel progress errors stack",
]
DEPTH = {part: depth for depth, line in enumerate(LAYERS) for part in line.split()}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "ldf_fem" and name[1:])


def test_imports_point_down():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {part}"
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
        if part != "__version__"
        and DEPTH[part] < DEPTH[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert upward == []


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "python.md").read_text(encoding="utf-8")
    for module in (ldf, ldf.exact):
        assert [name for name in module.__all__ if not hasattr(module, name)] == []
        assert [
            name for name in module.__all__ if not re.search(rf"`(exact\.)?{name}\b", reference)
        ] == []
