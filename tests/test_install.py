"""The package works outside the checkout. Its dependencies come from the environment that runs the tests."""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP, OFFLINE = (sys.executable, "-m", "pip", "-q"), ("--no-deps", "--no-build-isolation", "--no-index")

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    run(*PIP, "wheel", *OFFLINE, "-w", folder, ROOT)
    [built] = folder.glob("*.whl")
    return built


def install(package, target):
    run(*PIP, "install", *OFFLINE, "--target", target, package)


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_the_starter_study_runs_from_an_installed_copy(tmp_path, source):
    if source == "wheel":
        package = wheel(tmp_path)
    elif (ROOT / ".git").exists() and shutil.which("git"):
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    install(package, tmp_path / "site")

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run(sys.executable, "-c", "import flexagg; print(flexagg.__file__)", **there)
    [command] = (tmp_path / "site").glob("[bS]*/flexagg*")
    run(command, "example", "starter", **there)
    run(command, "run", "starter/study.toml", "--out", "out", "--outlines", "none", **there)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert summary["power_flow"]["ok"]
    assert summary["interfaces"] == 2


def test_mypy_knows_the_types_of_an_installed_wheel(tmp_path):
    script = "import flexagg, flexagg.adp, flexagg.sets\nnet = flexagg.load_grid('example:feeder33')\n"
    for value in (
        "flexagg.aggregate(net).offer.size",
        "flexagg.aggregate(net).disaggregate(1.0, 0.0)",
        "flexagg.aggregate(net, bus=(2, 3)).offer",
        "flexagg.sets.Polytope.empty(2).dimension",
        "flexagg.adp.Zero()",
    ):
        script += f"reveal_type({value})\n"
    (tmp_path / "script.py").write_text(script, encoding="utf-8")
    # With an environment of its own, mypy takes the package as installed, and skips the other libraries.
    venv.create(tmp_path / "env")
    [python] = (
        path
        for path in (tmp_path / "env").glob("[bS]*/python*")
        if path.stem == "python" and path.suffix in ("", ".exe")
    )
    install(wheel(tmp_path), run(python, "-c", "import site; print(site.getsitepackages()[-1])").strip())
    said = run(sys.executable, "-m", "mypy", "--python-executable", python, "script.py", cwd=tmp_path)
    assert re.findall(r'Revealed type is "(?:[\w.]+\.)?(\w+)"', said) == [
        "float",
        "Dispatch",
        "PortOffer",
        "int",
        "Zero",
    ]
