"""Runs that release d91bfcb stored, in format 1, go on in this one. Never regenerate `stored/`."""

import json
import shutil
from pathlib import Path

import pytest
from commands import history, run

STORED = Path(__file__).parent / "stored"
RUNS = json.loads((STORED / "runs.json").read_text("utf-8"))


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_resumes(copy, name):
    stored, expected = history(STORED / name), RUNS[name]["next"]
    outcome = run(f"{RUNS[name]['command']} --max-levels 3 --resume", name)
    assert (outcome.status, outcome.err) == (0, "")

    resumed = history(Path(name))
    *earlier, new = resumed["levels"]
    assert earlier == stored["levels"]
    assert resumed.keys() >= stored.keys() and new.keys() >= earlier[-1].keys()
    assert new["compare"].keys() >= earlier[-1]["compare"].keys()
    assert new["parts"].keys() >= earlier[-1]["parts"].keys()
    assert new["guaranteed"] == earlier[-1]["guaranteed"]
    # What the release itself found on that level. A corrected bound may differ a little.
    assert {key: new[key] for key in expected} == pytest.approx(expected, rel=0.1)
