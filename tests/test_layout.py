"""Imports point one way, CI knows the oldest versions, and the README's example runs."""

import ast
import re
import tomllib
from pathlib import Path

import pytest
from references import plain

import jaxpart as jp

PACKAGE = Path(jp.__file__).parent
ORDER = [
    "systems", "orbits", "partition", "gaussians", "operator", "fit", "storage", "solution", "sampling",
    "analysis", "sweep", "steps", "plot", "cli",
]  # fmt: skip


def imported(file):
    """The parts of the package that a file imports from, other than private helpers."""
    depth = len(file.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
            yield from (name for name in names if not name.startswith("_"))


def test_imports_point_backwards():
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = ORDER[: ORDER.index(part)] if part in ORDER else ORDER * part.startswith("__")
        assert set(imported(file)) <= set(allowed), file


def test_importing_needs_nothing_private_of_jax():
    for file in PACKAGE.rglob("*.py"):
        assert not re.search(r"^(from|import) jax\._src", file.read_text(encoding="utf-8"), re.MULTILINE), (
            file
        )


def test_the_top_level():
    root = Path(__file__).parents[1]
    assert all((root / name).is_dir() for name in ("jaxpart", "tests", "notebooks", "experiments"))
    pages = (root / "mkdocs.yml").read_text(encoding="utf-8")
    assert set(re.findall(r"notebooks/(\w+)\.ipynb", pages)) == {
        f.stem for f in root.glob("notebooks/*.ipynb")
    }


def test_ci_pins_the_oldest_versions():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["flows"]
    pinned = (root / ".ci/oldest.txt").read_text(encoding="utf-8").splitlines()[1:]
    assert {pin.removesuffix(".0").replace("==", ">=") for pin in pinned} == set(declared)


def test_readme_example(tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    [code] = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    exec(code, names := {})
    exact = plain(names["system"], 0.02).escape_rate
    assert names["solution"].escape_rate == pytest.approx(exact, rel=1e-3)
    assert len(code.strip().splitlines()) <= 10 and (tmp_path / "density.pdf").exists()


def test_only_the_operator_knows_of_its_nodes():
    inner = re.compile(r"kick|lattice|window|(?<!pcolor)mesh(?!grid)|panel|blur", re.IGNORECASE)
    for file in set(PACKAGE.rglob("*.py")) - set((PACKAGE / "operator").rglob("*.py")):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not [node.module for node in imports if "operator.grid" in (node.module or "")], file
        # Names of its own do not count: a simulation has kicks too, and JAX has a mesh of devices.
        names = [alias.name for node in imports if "operator" in (node.module or "") for alias in node.names]
        names += [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        assert not [name for name in names if inner.search(name)], file
