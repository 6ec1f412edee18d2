"""Some cases of `make falsify`."""

import pytest

from falsify import pool, report
from falsify.cases import FIRST_CURVED, FIRST_ELASTIC, FIRST_WITH_QUANTITIES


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


@pytest.mark.slow
def test_no_bound_is_violated_on_curved_cells():
    """An affine solution, a nearly inverted cell with a quantity, and eddy currents."""
    results = list(pool.results([FIRST_CURVED + i for i in (28, 45, 86)], 1, 1))
    assert [line for result in results for line in report.lines_of(result)] == []
    assert all(result["checks"][0]["verdict"] == "holds" for result in results)


@pytest.mark.slow
def test_one_and_three_ranks_agree_on_curved_cells():
    """Order 4 with convection and a quantity, `certify`, and an adaptive run.

    Their data are smooth. What a step leaves uncertain takes paths that depend on the ranks.
    """
    seeds = [FIRST_CURVED + i for i in (41, 96, 237)]
    for one, three in zip(*(list(pool.results(seeds, 1, ranks)) for ranks in (1, 3)), strict=True):
        assert {check["verdict"] for check in one["checks"] + three["checks"]} == {"holds"}
        assert figures(three) == pytest.approx(figures(one), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("offsets", "ranks"), [((0, 3, 9, 15, 16, 22), 1), ((6, 10, 12), 3)])
def test_nothing_is_violated_in_elasticity(offsets, ranks):
    results = list(pool.results([FIRST_ELASTIC + i for i in offsets], 1, ranks))
    assert [line for result in results for line in report.lines_of(result)] == []
    assert sum(check["verdict"] == "holds" for r in results for check in r["checks"]) >= len(
        offsets
    )


def figures(result):
    keys = "value", "error", "lower", "upper"
    return [check[key] for check in result["checks"] for key in keys if key in check]
