"""Three standard jobs, against converged hp solutions from NGSolve. See docs/quantities.md."""

import pytest

import hypercircle
from bench.jobs import JOBS


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_every_level_holds_the_reference(job):
    result = hypercircle.solve(job.path, rtol=1e-5)
    assert result.stopped == "tol"
    for level in result.levels:
        assert job.misses(level["quantities"]) == []
