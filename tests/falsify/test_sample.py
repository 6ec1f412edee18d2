"""The first cases of `make falsify`."""

import pytest

from falsify import pool, report
from falsify.cases import FIRST_WITH_QUANTITIES


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "ranks"), [(range(10), 1), (range(10, 16), 3)])
def test_no_bound_is_violated(seeds, ranks):
    results = list(pool.results(seeds, 1, ranks))
    assert [line for result in results for line in report.lines_of(result)] == []
    assert sum(check["verdict"] == "holds" for r in results for check in r["checks"]) >= len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "count", "ranks"), [(0, 6, 1), (6, 3, 3)])
def test_no_interval_is_violated(first, count, ranks):
    seeds = [FIRST_WITH_QUANTITIES + first + i for i in range(count)]
    results = list(pool.results(seeds, 1, ranks))
    assert [line for result in results for line in report.lines_of(result)] == []
    checks = [check for result in results for check in result["checks"] if "kind" in check]
    assert sum(check["verdict"] == "holds" for check in checks) >= count
