"""`hypercircle.solve`: the command as a function, on files, dictionaries and DOLFINx meshes."""

import numpy as np
import pytest
import ufl
from commands import history, run
from dolfinx import fem, mesh
from support import ROOT, WORLD, on_ranks

import estimators
import hypercircle
import meshes

SINK = ROOT / "examples/heat_sink.toml"


def test_the_package_offers_the_released_functions():
    assert hypercircle.certify is estimators.certify
    for name in ("doerfler", "maximum", "refine_with_tags"):
        assert getattr(hypercircle, name) is getattr(meshes, name)


def test_it_is_the_commands_run_without_its_output(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    result = hypercircle.solve(SINK, rtol=0.03, compare=["residual"], tol=None)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert isinstance(result, hypercircle.Result) and isinstance(result.u, fem.Function)
    assert (result.stopped, result.guaranteed) == ("tol", True)

    assert run(f"solve {SINK} --rtol 0.03 --compare residual", tmp_path).status == 0
    for mine, stored in zip(result.levels, history(tmp_path)["levels"], strict=True):
        assert mine.keys() == stored.keys() and mine["compare"].keys() == {"residual"}
        assert mine["estimate"] == pytest.approx(stored["estimate"])
    assert (result.estimate, result.norm) == pytest.approx((stored["estimate"], stored["norm"]))
    assert result.u.function_space.dofmap.index_map.size_global == stored["dofs"]


def two_layers(**changes):
    """K = 1 and 3 in the halves of a bar, u(0) = 0 and a unit inflow at x = 1, on four cells."""
    domain = mesh.create_unit_square(WORLD, 2, 1)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5)
    ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    domain.topology.create_connectivity(1, 2)
    sides = 7 + (mesh.compute_midpoints(domain, 1, ends)[:, 0] > 0.5)
    return {
        "equation": "poisson",
        "mesh": domain,
        "cell_tags": mesh.meshtags(domain, 2, cells, halves.astype(np.int32)),
        "facet_tags": mesh.meshtags(domain, 1, ends, sides.astype(np.int32)),
        "region": {2: {"diffusion": 3}},
        "boundary": {7: {"dirichlet": 0}, 8: {"neumann": 1}},
    } | changes


def norm_and_mean():
    result = hypercircle.solve(two_layers())
    return [result.norm**2, WORLD.allreduce(fem.assemble_scalar(fem.form(result.u * ufl.dx)))]


@pytest.mark.slow
def test_a_dolfinx_mesh_brings_its_tags_also_to_empty_ranks():
    # u′ = 1 and 1/3, so ∫ K u′² = 2/3 and ∫ u = 1/8 + 7/24.
    assert norm_and_mean() == pytest.approx([2 / 3, 5 / 12])
    assert on_ranks(5, norm_and_mean) == pytest.approx([2 / 3, 5 / 12])


def test_a_missed_tolerance_warns_and_the_run_resumes(tmp_path):
    problem = two_layers(coefficients={"source": "sin(3*y)"})
    options = {"rtol": 1e-9, "out": tmp_path, "no_plots": True}
    with pytest.warns(UserWarning, match="--rtol 1e-09 was not reached"):
        first = hypercircle.solve(problem, max_levels=1, **options)
    with pytest.warns(UserWarning, match="--rtol 1e-09 was not reached"):
        second = hypercircle.solve(problem, max_levels=2, resume=True, **options)
    assert second.stopped == "max_levels" and second.levels[:1] == first.levels
    assert second.levels == history(tmp_path)["levels"]
    assert "sin(3*y)" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="the problem has changed"):
        hypercircle.solve(two_layers(), resume=True, **options)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (SINK, {"rtoll": 1}, "Did you mean 'rtol'"),
        (SINK, {"rtol": -1}, "positive"),
        (SINK, {"degree": 60}, "from 1 to 20"),
        (SINK, {"lower_bound": "no"}, "True or False"),
        (SINK, {"parameters": {"penalty": 2}}, "penalty"),
        (SINK, {"method": "stokes_mini"}, "is a poisson problem"),
        (SINK, {"resume": True}, "'out'"),
        ("missing.toml", {}, "cannot be read"),
        ({"mesh": "part.msh"}, {}, "'equation' is missing"),
        (3, {}, "a path or a dict"),
    ],
)
def test_bad_input_is_a_value_error(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        hypercircle.solve(problem, **options)
