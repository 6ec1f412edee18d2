"""Options: bad ones are refused with their cause, and `--set` reaches its function."""

import enum
from typing import Literal

import pytest
from commands import column, heat_sink, history, run
from support import ROOT

from meshes.errors import InputError
from solvers.cli.options import checked
from solvers.cli.parsers import init_parser, run_parser, solve_parser
from solvers.parameters import bound


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Name a method"),
        ("poisson_lagrang", "Did you mean 'poisson_lagrange'?"),
        ("poisson_rt extra", "'extra'"),
        ("poisson_rt --max-level 3", "Did you mean '--max-levels'?"),
        ("poisson_rt --problem lshap", "Did you mean 'lshape'?"),
        ("poisson_rt --problem cook_membrane", "lame_lagrange"),
        ("poisson_rt --problem missing.toml", "missing.toml"),
        ("poisson_rt --estimator ainsworth", "Choose from: equilibrated"),
        ("poisson_rt --compare zz,residal", "Did you mean 'residual'?"),
        ("poisson_rt --marking dorfler", "Did you mean 'doerfler'?"),
        ("poisson_rt --problem sine_rectangles", "--marking uniform"),
        ("poisson_lagrange --marking cells_and_facets", "poisson_rt_hybrid"),
        ("poisson_rt --degree 0", "--degree"),
        ("poisson_rt --degree 1.5", "whole number"),
        ("poisson_rt --theta 0", "--theta"),
        ("poisson_rt --theta 1.1", "at most 1"),
        ("poisson_rt --tol nan", "positive"),
        ("poisson_rt --tol 0,1", "positive"),
        ("poisson_rt --max-dofs inf", "--max-dofs"),
        ("poisson_rt --max-levels -1", "--max-levels"),
        ("poisson_rt --set penalty", "KEY=VALUE"),
        ("poisson_sipg --set penality=20", "Did you mean 'penalty'?"),
        ("poisson_sipg --set penalty=much", "a finite number"),
        ("poisson_rt --resume", "no run to resume"),
        ("poisson_rt --resume --overwrite", "choose one"),
        ("stokes_mini --lower-bound", "poisson"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, line, cause):
    outcome = run(line, tmp_path / "out")
    assert outcome.status == 2 and cause in outcome.err
    assert len(outcome.err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_a_file_of_another_equation_names_its_methods(tmp_path):
    outcome = run(f"stokes_mini --problem {heat_sink(tmp_path)}", tmp_path / "out")
    assert outcome.status == 2 and "poisson_rt" in outcome.err


@pytest.mark.parametrize(
    ("words", "max_dofs"), [([], 100_000), (["--tol", "1"], None), (["--max-levels", "3"], None)]
)
def test_any_stopping_option_lifts_the_default(words, max_dofs):
    assert checked(run_parser().read(["poisson_rt", *words])).max_dofs == max_dofs


class Side(enum.Enum):
    LEFT = 1


type Form = Literal["gradient", "symmetric"]


def parametrised(
    mesh,
    *,
    lambda_: float = 1.0,
    steps: int | None = None,
    form: Form = "gradient",
    lumped: bool = True,
    side: Side | None = None,
    label="",
):
    return lambda_, steps, form, lumped, side, label


def test_set_converts_by_annotation():
    given = {"lambda": "2", "steps": "1e2", "form": "Symmetric", "lumped": "no", "side": "left"}
    values = bound(parametrised, given | {"label": "3", "mesh": "ignored"})(None)
    assert values == (2.0, 100, "symmetric", False, Side.LEFT, "3")
    assert list(map(type, values[:2])) == [float, int]


@pytest.mark.parametrize(
    ("given", "wanted"),
    [({"lambda": "inf"}, "finite"), ({"steps": "2.5"}, "whole"), ({"form": "x"}, "gradient or")],
)
def test_set_refuses_values_of_another_type(given, wanted):
    with pytest.raises(InputError, match=wanted):
        bound(parametrised, given)


def test_set_reaches_the_method(tmp_path):
    for penalty in (20, 2000):
        line = f"poisson_sipg --estimator residual --max-levels 1 --set penalty={penalty}"
        assert run(line, tmp_path / str(penalty)).status == 0
        assert history(tmp_path / str(penalty))["parameters"] == {"penalty": penalty}
    assert column(tmp_path / "20", "error") != pytest.approx(column(tmp_path / "2000", "error"))


def test_a_benchmarks_parameter_makes_another_problem(tmp_path):
    line = "lame_lagrange --problem lame_locking --max-levels 1 --set poisson="
    assert run(f"{line}0.3", tmp_path).status == 0
    (compressible,) = column(tmp_path, "estimate")
    assert "another problem" in run(f"{line}0.499", tmp_path).err
    assert run(f"{line}0.499 --overwrite", tmp_path).status == 0
    assert column(tmp_path, "estimate") != pytest.approx([compressible], rel=0.01)


def test_the_manual_names_every_option():
    manual = (ROOT / "docs/command-line.md").read_text("utf-8")
    for parser in (run_parser(), solve_parser(), init_parser()):
        flags = [flag for flag in parser._option_string_actions if flag.startswith("--")]
        assert [flag for flag in flags if f"`{flag}" not in manual] == []
