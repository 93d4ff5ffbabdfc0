import ast
import re
from pathlib import Path

import pytest

import flexagg

ROOT = Path(__file__).parents[1]
CORE = {"solvers", "sets", "adp", "grid", "opf"}
MAY_IMPORT = {
    "solvers": set(),
    "sets": {"solvers"},
    "adp": {"sets", "solvers"},
    "grid": set(),
    "opf": {"grid"},
    "flexibility": CORE,
    "study": CORE | {"flexibility"},
    "report": CORE | {"flexibility", "study"},
    "cli": CORE | {"flexibility", "study", "report"},
    "paper": CORE | {"flexibility", "report"},
}


def imported(folder):
    for file in (ROOT / "flexagg" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    used = {name.split(".")[1] for name in imported(package) if name.startswith("flexagg.")}
    assert used & set(MAY_IMPORT) <= MAY_IMPORT[package] | {package}


def test_the_proof_does_not_rest_on_the_search():
    assert not [name for name in imported("flexibility/proof") if "meshing" in name or "nlp" in name]


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in flexagg.__all__ if not re.search(f"`{name}[`(]", page) or not getattr(flexagg, name)] == []


def test_the_readme_s_script_runs(capsys):
    [script] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(script, {})
    assert "no limit broken" in capsys.readouterr().out
