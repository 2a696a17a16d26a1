"""The folders are as docs/architecture.md says, and imports only run down its table."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = ROOT / "nugpr_numba"


def layers():
    """The depth of each top-level folder and module, from the table in the docs."""
    rows = re.findall(r"^\| (\d+) \| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    return {name: int(depth) for depth, row in rows for name in re.findall(r"`(\w+)", row)}


def imported_parts(source):
    """The top-level parts that a module imports. A public name counts as ``__init__``."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "A relative import would hide its direction."
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, part, *_ in (f"{prefix}{each.name}.".split(".") for each in node.names):
                if package == "nugpr_numba":
                    yield part if part in layers() else "__init__"


def wrong_imports(own, source):
    depths = layers()
    return {part for part in imported_parts(source) if part != own and depths[part] <= depths[own]}


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert not wrong_imports(own, path.read_text()), path


@pytest.mark.parametrize(
    "line",
    [
        "import nugpr_numba.gp.model",
        "from nugpr_numba import NuGPR",
        "from nugpr_numba import storage",
        "def late():\n    from nugpr_numba.gp.paper.loss import estimate_loss",
        "from nugpr_numba.gp.posterior import build",
    ],
)
def test_an_import_that_runs_upward_or_sideways_is_caught(line):
    assert wrong_imports("training", line)


@pytest.mark.parametrize(("top", "most"), [("nugpr_numba", 6), ("profiling", 4)])
def test_few_modules_lie_loose_and_each_folder_says_what_belongs_there(top, most):
    assert len(list((ROOT / top).glob("*.py"))) <= most
    for folder in {path.parent for path in (ROOT / top).rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder


def test_the_tests_mirror_the_package():
    def folders(top):
        return {path.parent.name for path in top.glob("*/__init__.py")}

    assert folders(PACKAGE) <= folders(ROOT / "tests")
