"""The first cases of `make falsify`."""

import pytest

from falsify import pool, report


@pytest.mark.parametrize(
    ("seeds", "ranks"), [(range(10), 1), pytest.param(range(10, 16), 3, marks=pytest.mark.slow)]
)
def test_no_bound_is_violated(seeds, ranks):
    results = list(pool.results(seeds, 1, ranks))
    assert [line for result in results for line in report.lines_of(result)] == []
    assert sum(check["verdict"] == "holds" for r in results for check in r["checks"]) >= len(seeds)
