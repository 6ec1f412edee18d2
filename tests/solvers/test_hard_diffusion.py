"""`solve` moves to the sharper bound where that pays, and no loop refines rounding noise."""

import numpy as np
import pytest
from commands import history, run
from dolfinx import mesh
from support import ROOT, WORLD, on_ranks

import hypercircle
from solvers import noise

pytestmark = pytest.mark.filterwarnings("ignore:.*was not reached")


def rectangle(height=1.0, **keys):
    """[0, 1] × [0, height]. Region 2 is its middle third, and the boundaries 1 and 2 its ends."""
    domain = mesh.create_rectangle(WORLD, [[0, 0], [1, height]], [6, 6])
    owned = domain.topology.index_map(2)
    cells = np.arange(owned.size_local + owned.num_ghosts, dtype=np.int32)
    thirds = 1 + (abs(mesh.compute_midpoints(domain, 2, cells)[:, 0] - 0.5) < 1 / 6)
    ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    domain.topology.create_connectivity(1, 2)
    sides = 1 + (mesh.compute_midpoints(domain, 1, ends)[:, 0] > 0.5)
    return {
        "equation": "poisson",
        "mesh": domain,
        "cell_tags": mesh.meshtags(domain, 2, cells, thirds.astype(np.int32)),
        "facet_tags": mesh.meshtags(domain, 1, ends, sides.astype(np.int32)),
        **keys,
    }


def manufactured(height=1.0, u="sin(2 * x) * exp(y)", region=None, **coefficients):
    return rectangle(
        height,
        coefficients={"source": "exact", **coefficients},
        region={"2": region} if region else {},
        boundary={"1": {"dirichlet": "exact"}, "default": {"neumann": "exact"}},
        exact={"u": u},
    )


def anisotropic():
    return manufactured(diffusion=[[1e-4, 0], [0, 1]], u="sin(3 * x) * sin(3 * y)")


def estimators(result):
    return [level["estimator"] for level in result.levels]


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (anisotropic, "poisson_lagrange"),
        (lambda: manufactured(region={"reaction": 3e9}), "poisson_lagrange"),
        pytest.param(
            lambda: manufactured(2e-3, u="sin(2 * x)"), "poisson_rt", marks=pytest.mark.slow
        ),
    ],
    ids=["anisotropy", "reaction", "stretch"],
)
def test_solve_sharpens_a_loose_bound(problem, method):
    result = hypercircle.solve(problem(), method=method, degree=1, rtol=1e-12, max_dofs=700)
    assert all(level["guaranteed"] for level in result.levels)
    assert max(level.get("looseness", 1) for level in result.levels) > 3
    assert result.estimate < 1.5 * result.levels[-1]["error"]
    assert all(level["parts"]["algebraic"] == 0 for level in result.levels)
    assert sum("takes over" in notice for notice in result.notices) == 1


def test_a_chosen_estimator_stays():
    result = hypercircle.solve(anisotropic(), degree=1, estimator="equilibrated", max_levels=2)
    assert estimators(result) == ["equilibrated"] * 2 and not result.notices


def test_a_method_command_never_sharpens(tmp_path):
    run("poisson_lagrange --problem kellogg --max-levels 1", tmp_path)
    assert "looseness" not in history(tmp_path)["levels"][0]


def test_a_mild_problem_does_not_pay_for_a_trial():
    result = hypercircle.solve(ROOT / "examples/heat_sink.toml", max_levels=2)
    assert not any("looseness" in level for level in result.levels)


def sharpened_run(**options):
    result = hypercircle.solve(anisotropic(), degree=1, **{"max_levels": 4} | options)
    return estimators(result), [level["estimate"] for level in result.levels]


def test_a_resumed_run_makes_the_same_choices(tmp_path):
    sharpened_run(max_levels=2, out=tmp_path, no_plots=True)
    names, values = sharpened_run(out=tmp_path, no_plots=True, resume=True)
    assert (names, pytest.approx(values)) == sharpened_run()


@pytest.mark.slow
def test_the_choices_do_not_depend_on_the_ranks():
    names, values = on_ranks(2, sharpened_run)
    assert (names, pytest.approx(values)) == sharpened_run()


def insert(**coefficients):
    return rectangle(
        coefficients=coefficients,
        region={"2": {"diffusion": 7e10}},
        boundary={"1": {"dirichlet": 500}, "2": {"dirichlet": 500.5}},
    )


def test_a_run_stops_at_rounding_noise_and_names_the_causes():
    with pytest.warns(UserWarning, match="rounding noise.*contrast.*offset.*best estimate"):
        result = hypercircle.solve(insert(), degree=1, tol=1e-12, max_levels=20)
    assert result.stopped == "exact" and result.guaranteed


def test_stagnation_alone_does_not_stop_a_run(monkeypatch):
    """The layer stays unresolved for several levels, below the ceiling that the offset raises."""
    experiments, sensitivity = [], noise._sensitivity

    def recorded(*arguments):
        experiments.append(sensitivity(*arguments))
        return experiments[-1]

    monkeypatch.setattr(noise, "_sensitivity", recorded)
    layer = rectangle(
        coefficients={"diffusion": "where(abs(x - 0.58) < 4e-4, 1e-3, 1)"},
        boundary={"1": {"dirichlet": 1e9}, "2": {"neumann": 1}},
    )
    result = hypercircle.solve(layer, degree=1, estimator="equilibrated", max_levels=7)
    assert result.stopped == "max_levels" and experiments
