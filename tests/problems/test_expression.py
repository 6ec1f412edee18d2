"""Formulas mean what they say, as arrays and as UFL, and nothing else gets through."""

import math
import random
import re
import time

import numpy as np
import pytest
import ufl
from support import unit_box

from meshes.errors import InputError
from numerics.forms import evaluate
from problems.expression import MAX_DEPTH, MAX_LENGTH, parse
from problems.fields import on_mesh
from problems.formula import FUNCTIONS, Formula

X, Y = 0.3, 0.7
VALUES = {
    "1 + x^2 * 3": 1 + X**2 * 3,
    "-x**2 - y - 1": -(X**2) - Y - 1,
    "2^3^x": 2**3**X,
    "1/2*x/y": X / 2 / Y,
    "(x - 1)**3": (X - 1) ** 3,
    "SIN(Pi*X) + E": math.sin(math.pi * X) + math.e,
    "2·π × x² − y": 2 * math.pi * X**2 - Y,
    " x +\n 05 + 1.005e-01": X + 5.1005,
    "ln(x) + arctan(y) + arctan2(y, -x)": math.log(X) + math.atan(Y) + math.atan2(Y, -X),
    "max(x, y, 0.5) - min(x, 1)": Y - X,
    "where(x < y and not y > 1, 2, 3)": 2,
    "5 if x >= 1 or y == 0 else 6": 6,
    "(0 < x <= 0.5) * y + (x != y)": Y + 1,
    "sign(x - y) * abs(x - y)": X - Y,
    "sqrt(0*x + 4)": 2,
    "acosh(1 + x)": math.acosh(1 + X),
    "+".join(["x"] * 900): 900 * X,
    **{
        f"{name}({', '.join('xy'[:arity])})": getattr(math, name)(*(X, Y)[:arity])
        for name, (arity, _, _) in FUNCTIONS.items()
        if hasattr(math, name) and name != "acosh"
    },
}


def formula(text):
    return parse(text, "source", "xy")


def at_point(value, point=(X, Y), centroid=(X, Y)):
    return value.at(np.array([point]), np.array([centroid]), np.zeros((1, 2)))[0]


@pytest.mark.parametrize("text", VALUES, ids=lambda text: text[:40])
def test_values(text):
    assert at_point(formula(text)) == pytest.approx(VALUES[text], rel=1e-13)


def test_ufl_agrees_with_the_arrays():
    mesh, formulas = unit_box(2, 2), [formula(text) for text in VALUES]
    found = evaluate(mesh.domain, on_mesh(formulas, mesh), np.array([[0.2, 0.3]]))[:, 0]
    points = [0.5, 0.2, 0.3] @ mesh.corners()
    expected = [f.at(points, mesh.corners().mean(axis=1), 0 * points) for f in formulas]
    assert found == pytest.approx(np.transpose(expected), rel=1e-12)


@pytest.mark.parametrize(("text", "value"), [("2.5", 2.5), (" -1E3 ", -1000), ("2*cos(pi)", -2)])
def test_numbers_stay_numbers(text, value):
    assert formula(text) == value and type(formula(text)) is float


@pytest.mark.parametrize("side", [-1, 1])
def test_on_its_cut_atan2_takes_the_side_of_the_cell(side):
    assert at_point(formula("atan2(y, x)"), (-1, 0), (-1, 0.1 * side)) == side * math.pi


REFUSED = {
    "1,5": "decimals with a point",
    "2,5 * x": "decimals with a point",
    "sin(0,5)": "takes 1 argument, not 2. Write decimals with a point",
    "2x": "Write every operator",
    "200 W/m": "leave out units",
    "sin(x": "parentheses do not match",
    "sinn(x)": "Did you mean 'sin'",
    "t": "Unknown variable 't'",
    "z": "The mesh is 2D",
    "nx": "only in 'neumann'",
    "sin": "needs parentheses",
    "": "empty",
    "x # + 1": "character '#'",
    "x % 2": "character '%'",
    "__import__('os').getcwd()": "character",
    "x.real": "may hold only",
    "x // 2": "may hold only",
    "1j": "may hold only",
    "sin(x=1)": "may hold only",
    "(x for x in y)": "may hold only",
    "9**9**9": "not finite",
    "x * 9**9**9**9": "not finite",
    "1/0": "not finite",
    "sqrt(-1)": "not finite",
    "(-8)^(1/3)": "not finite",
    "1e999": "not finite",
    "9" * 400: "not finite",
    "nan": "not finite",
    "x+" * MAX_LENGTH + "x": f"longer than {MAX_LENGTH}",
    "sin(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1): f"nested more than {MAX_DEPTH}",
    "(" * 900 + "x" + ")" * 900: "nested more than",
    "-" * 1999 + "x": "nested more than",
    "x**" * 600 + "x": "nested more than",
    "0<(" * 25 + "x" + ")<1" * 25: "nests a comparison",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:30])
def test_refusals_come_at_once_and_name_the_key(text):
    start = time.process_time()
    with pytest.raises(InputError, match=f"source.*{re.escape(REFUSED[text])}") as refusal:
        formula(text)
    assert time.process_time() - start < 1 and len(str(refusal.value)) < 400


def test_the_deepest_formula_can_be_differentiated_twice():
    levels = MAX_DEPTH // 2
    u = formula("sin(x+y+x+y+x+y+x+y+" * levels + "x" + ")" * levels)
    mesh = unit_box(2, 1)
    laplacian = ufl.div(ufl.grad(on_mesh(u, mesh)))
    assert np.isfinite(evaluate(mesh.domain, laplacian, np.array([[0.2, 0.3]]))).all()


def random_text(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x", "y", "x", "y", "0", "1", "2", "0.5", "-3", "pi", "1e308"])
    if rng.random() < 0.6:
        symbol = rng.choice(["+", "-", "*", "/", "^", "<", "==", " and "])
        return f"({random_text(rng, depth - 1)}{symbol}{random_text(rng, depth - 1)})"
    name = rng.choice(list(FUNCTIONS))
    return f"{name}({', '.join(random_text(rng, depth - 1) for _ in range(FUNCTIONS[name].arity))})"


def test_random_text_gives_a_formula_or_a_refusal():
    rng, outcomes = random.Random(0), set()
    x = ufl.SpatialCoordinate(unit_box(2, 1).domain)
    for _ in range(3000):
        text = random_text(rng, 4)
        for _ in range(rng.choice([0, 0, 1, 3])):
            i = rng.randrange(len(text) + 1)
            junk = rng.choice([*"()[],.*-+=<e0_ \0\\'é²", "", "lambda", " if ", "\ud800"])
            text = text[:i] + junk + text[i + rng.randrange(2) :]
        try:
            value = formula(text)
            if isinstance(value, Formula):
                assert np.shape(at_point(value)) == ()
                assert ufl.as_ufl(value(x)).ufl_shape == ()
            else:
                assert math.isfinite(value)
            outcomes.add(type(value))
        except InputError as error:
            assert "source" in str(error)
            outcomes.add(InputError)
        except FloatingPointError:
            outcomes.add(FloatingPointError)  # as in 1/(0*x), which the problem file refuses
    assert outcomes >= {float, Formula, InputError}
