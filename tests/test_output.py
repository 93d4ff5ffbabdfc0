import errno
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexagg import output


def test_a_full_disk_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    path = output.write_text("old", tmp_path / "new folder" / "a.txt")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*a\.txt"):
        output.write_text("new", path)
    assert path.read_text(encoding="utf-8") == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_is_held_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError()]

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", held)
    assert output.write_bytes(b"x", tmp_path / "a").read_bytes() == b"x"


def test_json_is_strict(tmp_path):
    data = {3: np.array([1.5, np.nan]), "b": (np.int64(2), np.inf, np.True_), "path": Path("a")}
    text = output.write_json(data, tmp_path / "a.json").read_text(encoding="utf-8")
    assert json.loads(text) == {"3": [1.5, None], "b": [2, None, True], "path": "a"}


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"name": ["=1+1", " @x", "Süd", -2.0], "-p": [-1.5, 2, 3, 4]})
    path = output.write_csv(frame, tmp_path / "a.csv")
    assert pd.read_csv(path).to_dict("list") == {"name": ["'=1+1", "' @x", "Süd", "-2.0"], "'-p": [-1.5, 2, 3, 4]}
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert frame.name[0] == "=1+1"


def test_provenance_has_versions_and_options():
    record = output.provenance({"vm_pu": (0.97, 1.04)})
    assert record["versions"]["pandas"] == pd.__version__
    assert record["options"] == {"vm_pu": [0.97, 1.04]}
