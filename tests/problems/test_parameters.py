"""[parameters] stand for their numbers, and other values need no other kernels."""

import pytest
from commands import history, run
from mesh_files import bar, msh
from support import WORLD, slow_except
from test_problem_file import HEAD, load

import hypercircle
from meshes.errors import InputError
from numerics import kernel_cache
from problems.fields import is_constant
from problems.files.reader import read_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*not reached")

WALL = """
[parameters]
Inside = 20
h = "inside / 4"
[boundary.left]
robin = "h"
ambient = "INSIDE"
[boundary.right]
dirichlet = 0
"""


def test_parameters_follow_each_other_in_any_order_and_case(tmp_path):
    text = """
[parameters]
area = "pi * R^2"
R = "e / lambda"
E = 6
lambda = 3
[coefficients]
diffusion = "Area + 1e1"
[quantity.probe]
value = "u"
at = ["1 / r", 0]
tol = "R / 100"
"""
    file = load(tmp_path, HEAD + text)
    assert file.parameters == pytest.approx({"area": 12.5663706, "R": 2, "E": 6, "lambda": 3})
    assert is_constant(file.problem.diffusion)
    assert file.problem.diffusion == file.parameters["area"] + 10
    assert [(q.point, q.tol) for q in file.problem.quantities] == [((0.5, 0), 0.02)]
    other = read_problem(WORLD, tmp_path / "problem.toml", {"LAMBDA": "e / 4"})
    assert other.parameters["area"] == pytest.approx(4 * file.parameters["area"])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('a = "b + 1"\nb = "2*c"\nc = "A"', "cycle: a → b → c → a"),
        ('a = "a"', "cycle: a → a"),
        ('a = "widht"\nwidth = 1', "Did you mean 'width'"),
        ('a = "2 * x"', "cannot depend on 'x'"),
        ('a = 0\nb = "1 / a"', r"\[parameters\] b .* not finite"),
        ("a = [1, 2]", "needs a number"),
        ("a = true", "needs a number"),
        ("T = 1\nt = 2", "are one name"),
        ('"a b" = 1', "cannot stand in a formula"),
        ("Z = 1", "a coordinate"),
        ("nx = 1", "the normal"),
        ("max = 1", "a function"),
        ("ln = 1", "a function"),
        ("pi = 3", "a constant"),
        ("Exact = 1", "a word"),
        ("or = 1", "a word"),
    ],
)
def test_refusals(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, f"{HEAD}[parameters]\n{body}")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("h", "--set insde=1", "Did you mean 'Inside'"),
        ("h", "--set h=warm", "--set h = 'warm'"),
        ("h", "--set inside=h", "cycle"),
        ("h", "--set h=-1", "'robin' must be zero or positive"),
        ("Penalty", "", "'Penalty' is a --set key"),
        ("flux", "--set flux=bdm", "'flux' is a --set key"),
    ],
)
def test_bad_overrides_and_clashes_with_other_keys(tmp_path, name, options, message):
    load(tmp_path, HEAD + WALL.replace("\nh =", f"\n{name} =").replace('"h"', f'"{name}"'))
    outcome = run(f"solve {tmp_path / 'problem.toml'} {options}", tmp_path / "out")
    assert outcome.status == 2 and message in outcome.err


@pytest.mark.slow
def test_overrides_and_quantities_belong_to_the_run(tmp_path):
    text = f'{HEAD}{WALL}[quantity.T]\nintegral = "u"\n'
    load(tmp_path, text)
    line, out = (
        f"poisson_lagrange --problem {tmp_path / 'problem.toml'} --max-levels 1",
        tmp_path / "o",
    )
    outcome = run(f"{line} --set INSIDE=22", out)
    assert outcome.status == 0 and "Inside = 22" in outcome.out
    assert history(out)["parameters"] == {"Inside": 22}
    for other in ("", "--set inside=23"):
        outcome = run(f"{line} --resume {other}", out)
        assert outcome.status == 2 and "the problem has changed" in outcome.err
    line += " --resume --set inside=22.0"
    load(tmp_path, text + "weight = 2")
    outcome = run(line, out)
    assert outcome.status == 2 and "[quantity] was" in outcome.err
    load(tmp_path, text)
    assert run(line, out).status == 0


# Each has a parameter a, and b = 1. At a = 0 or 1, data vanish or equal their neighbours'.
CASES = {
    "alone": {
        "coefficients": {"source": "a", "diffusion": "b"},
        "region": {"hard": {"diffusion": "1 + a", "source": 1}},
        "boundary": {
            "left": {"dirichlet": "a"},
            "right": {"dirichlet": "b"},
            "default": {"neumann": "a"},
        },
    },
    "zero": {"boundary": {"left": {"dirichlet": "a"}, "right": {"neumann": "a"}}},
    "formulas": {
        "coefficients": {"source": "a * x + y^a", "diffusion": "1 + a * x", "reaction": "b + a*y"},
        "boundary": {"left": {"dirichlet": "a * y^2"}, "right": {"neumann": "sin(a * y) * nx"}},
    },
    "powers": {
        "coefficients": {"source": "(x - 0.3)^(2 * a)", "diffusion": "(1 + x)^a"},
        "boundary": {"left": {"dirichlet": "(1 + y)^a"}},
    },
    "convection": {
        "coefficients": {"diffusion": [["1 + a", "a / 4"], ["a / 4", 1]], "reaction": "a + b"},
        "boundary": {
            "left": {"robin": "a + b", "ambient": "a"},
            "right": {"robin": "b", "ambient": "b * y", "neumann": "a"},
        },
    },
    "lame": {
        "equation": "lame",
        "coefficients": {"young": "b + a", "poisson": "a / 10", "source": [0, "a"]},
        "boundary": {"left": {"dirichlet": ["a", 0]}, "right": {"neumann": ["a", "a * y"]}},
    },
    "eddy": {
        "equation": "eddy",
        "coefficients": {"conductivity": "b + a * x", "source": ["a", 1, 0]},
        "boundary": {"left": {"dirichlet": [0, "a", 0]}},
    },
    "stokes": {
        "equation": "stokes",
        "coefficients": {"viscosity": "b + a", "source": ["y", "a"]},
        "boundary": {"left": {"dirichlet": ["a * y", 0]}, "right": {"neumann": ["a", 0]}},
    },
}


def solved(folder, case, **options):
    (folder / "bar.msh").write_bytes(msh(bar(3 if case.get("equation") == "eddy" else 2)))
    document = {"equation": "poisson", "mesh": folder / "bar.msh", **case}
    return hypercircle.solve(document, max_levels=1, **options)


@pytest.mark.parametrize("name", slow_except(list(CASES), "zero"))
def test_other_values_need_no_other_kernels(tmp_path, monkeypatch, name):
    monkeypatch.setattr(kernel_cache, "_loaded", {})
    case = CASES[name] | {"parameters": {"a": 3.5, "b": 1}}
    norms, counts = {solved(tmp_path, case).norm}, [len(kernel_cache._loaded)]
    for a in (0, 1, 2, 2.5):
        norms.add(solved(tmp_path, case, parameters={"A": a}).norm)
        counts.append(len(kernel_cache._loaded))
    assert counts == [counts[0]] * 5 and len(norms) == 5


def with_numbers(value, a):
    if isinstance(value, dict):
        return {key: with_numbers(entry, a) for key, entry in value.items()}
    if isinstance(value, list):
        return [with_numbers(entry, a) for entry in value]
    return str(value).replace("a", str(a)).replace("b", "1")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "a"), [("alone", 0), ("powers", 1), ("convection", 0)])
def test_a_parameter_gives_the_result_of_its_number(tmp_path, name, a):
    named = solved(tmp_path, CASES[name] | {"parameters": {"a": a, "b": 1}})
    typed = solved(tmp_path, with_numbers(CASES[name], a))
    assert named.guaranteed and typed.guaranteed
    assert (named.norm, named.estimate) == pytest.approx((typed.norm, typed.estimate), rel=1e-8)
