"""The package works outside the checkout. Its dependencies come from the environment that runs the tests."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_starter_study_runs_from_an_installed_copy(tmp_path, source):
    pip = (sys.executable, "-m", "pip", "-q")
    offline = ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, "-w", tmp_path, ROOT)
        [package] = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    run(*pip, "install", *offline, "--target", tmp_path / "site", package)

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run(sys.executable, "-c", "import flexagg; print(flexagg.__file__)", **there)
    [command] = (tmp_path / "site").glob("[bS]*/flexagg*")
    run(command, "example", "starter", **there)
    run(command, "run", "starter/study.toml", "--out", "out", "--outlines", "none", **there)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert summary["power_flow"]["ok"]
    assert summary["interfaces"] == 2
