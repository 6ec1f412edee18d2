"""Standard jobs, against converged hp solutions from NGSolve. See docs/quantities.md."""

import math
import shutil

import pytest
from commands import run
from geometry_files import require_gmsh

import hypercircle
from bench.jobs import EXAMPLES, JOBS


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_every_level_holds_the_reference(job):
    result = hypercircle.solve(job.path, rtol=1e-5)
    assert result.stopped == "tol"
    for level in result.levels:
        assert job.misses(level["quantities"]) == []


@pytest.mark.slow
def test_the_interval_of_a_round_coax_holds_the_closed_form():
    require_gmsh()
    answer = hypercircle.solve(EXAMPLES / "round_coax.toml", rtol=1e-6).quantities["capacitance"]
    assert answer.lower <= 2 * math.pi * 8.8541878128e-12 / math.log(3.5) <= answer.upper
    assert answer.upper - answer.lower <= 2e-6 * answer.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reference", "within"),
    [("nafems_le1", 92.65818, 1e-3), ("confined_cylinder", -132.357451, 1e-4)],
)
def test_plain_values_on_curved_domains_come_near_the_reference(name, reference, within):
    require_gmsh()
    (answer,) = hypercircle.solve(EXAMPLES / f"{name}.toml").quantities.values()
    assert answer.value == pytest.approx(reference, rel=within) and not answer.singular


@pytest.mark.slow
def test_the_stress_at_a_straightened_hole_is_reported_as_singular(tmp_path):
    require_gmsh()
    shutil.copy(EXAMPLES / "nafems_le1.geo", tmp_path)
    path = tmp_path / "polygon.toml"
    path.write_text("curved = false\n" + (EXAMPLES / "nafems_le1.toml").read_text("utf-8"), "utf-8")
    outcome = run(f"solve {path} --max-dofs 20000", tmp_path / "out")
    assert "straightened" in outcome.out and "singular at (2, 0)" in outcome.out
