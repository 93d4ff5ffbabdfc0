from typing import NamedTuple

import pandapower as pp
import pytest

from flexagg.cli.main import main
from tests.support.small import small_feeder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def run(*words):
        capsys.readouterr()
        return Outcome(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture
def saved(tmp_path):
    def save(net, name="net.json"):
        pp.to_json(net, str(tmp_path / name))
        return tmp_path / name

    return save


@pytest.fixture(scope="session")
def feeder_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("feeder") / "feeder.json"
    pp.to_json(small_feeder(), str(path))
    return path


@pytest.fixture(scope="session")
def aggregated(feeder_file):
    folder = feeder_file.with_name("aggregated")
    assert main(["aggregate", str(feeder_file), "--vm-pu", "1.0", "--out", str(folder)]) == 0
    return folder
