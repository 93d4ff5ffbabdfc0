import re
import subprocess
import sys
from pathlib import Path

import pytest

import flexagg.adp
import flexagg.sets

PAGE = (Path(__file__).parents[2] / "docs" / "tree-problems.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("code", re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), ids=lambda code: code.split()[1])
def test_examples_hold_what_they_assert(code):
    assert "assert" in code
    exec(code, {})


@pytest.mark.parametrize("package", [flexagg.adp, flexagg.sets])
def test_every_public_name_exists_and_is_documented(package):
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert name in PAGE


def test_packages_import_nothing_heavy():
    code = "import sys, flexagg.adp, flexagg.sets; print({'numpy', 'pyomo', 'casadi'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, encoding="utf-8").stdout.strip() == "set()"
