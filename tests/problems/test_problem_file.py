"""Problem files give the problem that they describe, or a refusal that names the key."""

import random
import re
import shutil
import tempfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from mesh_files import bar, layout, msh, with_side
from support import ROOT, WORLD, error, estimate, on_ranks, solve

from meshes.errors import InputError
from meshes.parallel import on_root
from problems.equations.lame import lame_parameters
from problems.fields import EXACT, PerRegion, is_constant, is_zero, sample
from problems.files.reader import read_problem
from problems.files.template import write_template
from solvers.table import EQUATIONS

MODEL = (
    with_side(
        with_side(bar(), 3, "côté haut", lambda x: x[1] == 1), 4, "seam", lambda x: x[0] == 0.5
    )
    .plus(0, [[0]], [1], "corner")
    .plus(1, [(3, 4), (0, 1)], [5], "mixed")
)
HEAD = 'equation = "poisson"\nmesh = "parts/bar.msh"\n'
CLEAN = (
    HEAD
    + """
[coefficients]
diffusion = 2.5  # größer
source = "10 * exp(-x**2)"

[region.hard]
diffusion = [[2, 0], [0, 200]]

[boundary.left]
dirichlet = 20

[boundary."côté haut"]
neumann = -3
"""
)


def load(folder, text, model=MODEL):
    def write():
        (folder / "parts").mkdir(exist_ok=True)
        (folder / "parts" / "bar.msh").write_bytes(msh(model))
        (folder / "problem.toml").write_bytes(text if isinstance(text, bytes) else text.encode())

    on_root(WORLD, write)
    return read_problem(WORLD, folder / "problem.toml")


def problem_of(folder, equation, body, model=MODEL):
    return load(folder, HEAD.replace("poisson", equation) + body, model).problem


def data(problem):
    return {f.name: getattr(problem, f.name) for f in fields(problem) if f.name != "mesh"}


def test_the_sections_become_fields(tmp_path):
    file = load(tmp_path, CLEAN, with_side(bar(), 3, "côté haut", lambda x: x[1] == 1))
    problem = file.problem
    assert problem.diffusion == PerRegion({1: 2.5, 2: ((2, 0), (0, 200))})
    assert (problem.dirichlet, problem.neumann, problem.exact) == ({1: 20}, {3: -3}, None)
    assert is_zero(problem.reaction) and not is_constant(problem.source)
    assert (file.text, file.mesh_path, file.notices) == (CLEAN, tmp_path / "parts/bar.msh", ())


TWINS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "upper case": CLEAN.upper(),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "backslash": CLEAN.replace("parts/", ".\\parts\\"),
    "escaped backslash": CLEAN.replace("parts/", "parts\\\\"),
    "backslash in a literal string": CLEAN.replace('"parts/bar.msh"', "'parts\\bar.msh'"),
    "numbers in quotes": re.sub(r"(?<=[ \[])(-?\d[\d.]*)(?=[\s,\]])(?! \*)", r'"\1"', CLEAN),
    "groups by number": CLEAN.replace(".hard", ".2").replace(".left", ".1"),
    "name without quotes": CLEAN.replace('"côté haut"', "côté haut"),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
}


@pytest.mark.parametrize("twin", TWINS)
def test_other_spellings_give_the_same_problem(tmp_path, twin):
    file = load(tmp_path, TWINS[twin])
    assert data(file.problem) == data(load(tmp_path, CLEAN).problem)
    assert ["Windows-1252" in n for n in file.notices] == [True] * (twin == "code page")


REFUSED = [
    ("poisson", "[coefficients]\ndiffusion = 1,5", "Line 4, 'diffusion = 1,5'.*with a point"),
    ("poisson", '[coefficients]\ndiffusion = "1,5"', "diffusion = '1,5'.*with a point"),
    ("poisson", "[coefficients]\nsource = sin(x)", "source = sin.*in quotes"),
    ("poisson", "[coefficients]\ndifusion = 1", "key 'difusion'. Did you mean 'diffusion'"),
    ("poisson", "[coefficient]\ndiffusion = 1", "Did you mean 'coefficients'"),
    ("poisson", "[coefficients]\nviscosity = 1", "Choose from: diffusion, reaction, source"),
    ("poisson", "[coefficients]\nsource = 1\nSource = 2", "'source' is given twice"),
    ("poisson", "[coefficients]\nsource = 1\nsource = 2", "source = 2.*given twice"),
    ("poisson", "[coefficients]\nsource = true", "source needs a number or a formula"),
    ("poisson", "[coefficients]\nsource = [1, 2]", "source needs a number or a formula"),
    ("poisson", "[coefficients]\nreaction = nan", "reaction.*not finite"),
    ("poisson", "[coefficients]\ndiffusion = [1, 2]", "diffusion must be .* 2 × 2 matrix"),
    ("poisson", '[coefficients]\nsource = "9**9**9"', "source.*not finite"),
    ("poisson", '[coefficients]\nsource = "sqrt(x - 0.5)"', "source is not finite at"),
    ("poisson", '[coefficients]\nsource = "where(x < 2, 1, x/(0*y))"', "source is nowhere finite"),
    ("poisson", '[coefficients]\nsource = "exact"', r"source .* under \[exact\]"),
    ("poisson", '[coefficients]\ndiffusion = "exact"', 'diffusion cannot be "exact"'),
    ("poisson", '[region.hard]\nreaction = "1/(y - y)"', r"\[region.hard\] reaction is not finite"),
    ("poisson", "[region.hart]\nsource = 1", "region 'hart'. Did you mean 'hard'"),
    ("poisson", "[region]\nsource = 1", r"\[region.NAME\]"),
    ("poisson", "[region.hard]\nsource = 1\n[region.2]\nsource = 2", "overlap.*'source'"),
    ("poisson", "[region.hard]\nexact.u = 1", r"add 'u' under \[exact\]"),
    ("poisson", '[exact]\nu = "log(-x)"', r"\[exact\] u is not finite"),
    ("poisson", '[exact]\nu = "log(x)"\n[boundary.left]\ndirichlet = "exact"', "u is not finite"),
    ("poisson", '[boundary.left]\ndirichlet = "1/y"', r"dirichlet is not finite at \(0, 0\)"),
    ("poisson", '[boundary.left]\nneumann = "sqrt(nx)"', "neumann is not finite"),
    ("poisson", '[boundary.left]\ndirichlet = "nx"', "dirichlet.*only in 'neumann'"),
    ("poisson", "[boundary.9]\ndirichlet = 0", "boundary '9'.*Choose from: left, right"),
    ("poisson", "[boundary.seam]\ndirichlet = 0", "'seam' lies in the interior"),
    ("poisson", "[boundary.4]\nneumann = 1", "'4' lies in the interior"),
    ("poisson", "[boundary.mixed]\ndirichlet = 0", "'mixed' lies partly in the interior"),
    ("poisson", "[boundary.corner]\ndirichlet = 0", "'corner' holds no boundary line"),
    ("poisson", "[boundary.left]", r"\[boundary.left\] is empty"),
    ("poisson", "[boundary.left]\ndirichlet = 0\nneumann = 0", "both 'dirichlet' and 'neumann'"),
    ("poisson", "[boundary.left]\ndirichlet = 0\n[boundary.1]\nneumann = 0", "overlap"),
    ("poisson", 'form = "symmetric"', "belongs to the equation stokes"),
    ("poisson", "a = " + "[" * 5000, "nested too deeply"),
    ("poison", "", "Did you mean 'poisson'"),
    ("stokes", "[boundary.left]\ndirichlet = 1", "dirichlet must be a vector of 2"),
    ("stokes", "[coefficients]\nsource = [1,5, 0]", "source must be a vector.*with a point"),
    ("stokes", '[boundary.left]\nneumann = [1, "free"]', 'neumann cannot be "free"'),
    ("stokes", "[exact]\nu = [1, 0]", r"add 'p' under \[exact\]"),
    ("lame", "", "no material"),
    ("lame", "[coefficients]\nyoung = 1", "young needs 'poisson'"),
    ("lame", "[coefficients]\nyoung = 1\nmu = 1", "'young' with 'poisson', or 'lambda' with 'mu'"),
    ("lame", "[coefficients]\nyoung = 0\npoisson = 0", "'young' must be positive"),
    ("lame", "[coefficients]\nyoung = 1\npoisson = -1", "'poisson' must be strictly between"),
    (
        "lame",
        "[coefficients]\nyoung = 1\npoisson = 0.3\n[region.hard]\npoisson = 0.5",
        "'poisson' must be strictly between.*region 'hard'",
    ),
    ("lame", '[coefficients]\nyoung = 1\npoisson = "0.6*x"', "'poisson' must be.*region 'hard'"),
    ("plaplace", "[region.soft]\np = 3", "no 'p' in region 'hard'"),
]


@pytest.mark.parametrize(("equation", "body", "cause"), REFUSED, ids=[row[2] for row in REFUSED])
def test_refusals_name_the_file_and_the_cause(tmp_path, equation, body, cause):
    with pytest.raises(InputError, match=f"problem.toml: .*{cause}"):
        problem_of(tmp_path, equation, body)


def test_missing_files_and_keys(tmp_path):
    with pytest.raises(InputError, match=r"gone\.toml: It cannot be read"):
        read_problem(WORLD, tmp_path / "gone.toml")
    for text, cause in {
        HEAD.replace("bar", "gone"): r"gone\.msh', which does not exist",
        'equation = "poisson"': "'mesh' is missing",
        msh(MODEL): "hypercircle init",
    }.items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path, text)


def test_a_formula_need_be_finite_only_where_it_holds(tmp_path):
    body = '[coefficients]\nsource = "sqrt(0.5 - x)"\n[region.hard]\nsource = 1'
    problem = problem_of(tmp_path, "poisson", body)
    assert (
        np.isfinite(sample(problem.source, problem.mesh)).all() and problem.dirichlet_jump is None
    )


@pytest.mark.parametrize(
    ("entry", "is_square_integrable"),
    [
        ('[coefficients]\nsource = "hypot(x, y)^-0.9"', True),
        ('[coefficients]\nsource = "1/hypot(x, y)"', False),
        ('[coefficients]\nsource = "log(x) + sin(y)/y"', True),
        ('[coefficients]\nsource = "x^-0.5"', False),
        ('[boundary.left]\nneumann = "y^-0.4"', True),
        ('[boundary.left]\nneumann = "y^-0.5"', False),
    ],
)
def test_loads_outside_l2_void_the_guarantee(tmp_path, entry, is_square_integrable):
    problem = problem_of(tmp_path, "poisson", f"{entry}\n[boundary.right]\ndirichlet = 0")
    bound = estimate("equilibrated", problem, solve("poisson_lagrange", problem))
    assert bound.guaranteed == is_square_integrable
    assert "up to quadrature" in bound.notices[0] if bound.guaranteed else "square" in bound.caveat


def test_overlapping_groups_may_set_different_keys_or_agree(tmp_path):
    model = bar()
    model = replace(model, entities=[(d, rows, [7, *g]) for d, rows, g in model.entities])
    body = (
        "[region.7]\nreaction = 3\n[region.hard]\ndiffusion = 5\n[boundary.default]\nneumann = 2\n"
        "[boundary.7]\ndirichlet = 1\n[boundary.left]\ndirichlet = '1.0'"
    )
    problem = problem_of(tmp_path, "poisson", body, model)
    features = problem.mesh.features
    (soft,), (hard,) = features.region_names["soft"], features.region_names["hard"]
    assert problem.reaction == 3 and problem.diffusion == PerRegion({soft: 1, hard: 5})
    assert problem.dirichlet == dict.fromkeys(features.boundary_names["7"], 1)
    assert problem.neumann == {0: 2}


def test_elastic_constants_are_converted_region_by_region(tmp_path):
    base = "[coefficients]\nyoung = 10\npoisson = 0.25\n[region.hard]\n"
    problem = problem_of(tmp_path, "lame", base + "young = 20")
    assert (problem.lam, problem.mu) == (PerRegion({1: 4, 2: 8}), PerRegion({1: 4, 2: 8}))
    problem = problem_of(tmp_path, "lame", base + "lambda = 1\nmu = 2")
    assert (problem.lam, problem.mu) == (PerRegion({1: 4, 2: 1}), PerRegion({1: 4, 2: 2}))
    problem = problem_of(tmp_path, "lame", base + 'poisson = "0.4 * x"')
    point = np.array([[0.75, 0.5]])
    found = [field.values[2].at(point, point, point)[0] for field in (problem.lam, problem.mu)]
    assert found == pytest.approx(lame_parameters(10, 0.3))


def test_vectors_and_their_components(tmp_path):
    body = """form = "Symmetric"
        [region.soft]
        source = "exact"
        [boundary.left]
        dirichlet = [0, "free"]
        neumann = [0, 2]
        [boundary.right]
        dirichlet = ["FREE", "exact"]
        [exact]
        u = [0, 7]
        p = 1"""
    problem = problem_of(tmp_path, "stokes", body, bar())
    assert problem.dirichlet == {1: (0, None), 2: (None, 7)} and problem.neumann == {1: (0, 2)}
    assert problem.source == PerRegion({1: EXACT, 2: (0, 0)})
    assert (problem.form, problem.exact, problem.exact_pressure) == ("symmetric", (0, 7), 1)


# The flux K ∂u/∂x = 4x is continuous, and P2 holds u exactly.
TWO_MATERIALS = """
    [coefficients]
    source = "exact"
    [region.hard]
    diffusion = 4
    source = -4
    exact.u = "x^2/2 + 3/8 + y"
    [boundary.default]
    dirichlet = "exact"
    [boundary.right]
    neumann = "4 * x * nx"
    [exact]
    u = "2*x^2 + y"
"""


def test_a_solution_given_region_by_region_is_reproduced(tmp_path):
    problem = problem_of(tmp_path, "poisson", TWO_MATERIALS, bar())
    problem.check()
    assert problem.dirichlet_jump is None
    assert error(problem, solve("poisson_lagrange", problem, 2)) < 1e-12


def test_the_example():
    file = read_problem(WORLD, ROOT / "examples" / "heat_sink.toml")
    file.problem.check()
    assert file.problem.diffusion == PerRegion({1: 390, 2: 200}) and not file.notices
    assert file.problem.robin == {0: 50, 2: 50} and file.problem.quantities[0].boundary == (1,)


def test_the_files_in_the_manual(tmp_path):
    manual = (ROOT / "docs" / "problem-files.md").read_text(encoding="utf-8")
    shutil.copy(ROOT / "examples" / "heat_sink.msh", tmp_path)
    first, *others, second = (
        load(tmp_path, text) for text in re.findall("(?s)```toml\n(.*?)```", manual)
    )
    for file in (first, *others, second):
        file.problem.check()
        assert not file.notices
    assert first.problem.neumann == {0: -3, 1: -3} and second.problem.source is EXACT


@pytest.mark.parametrize("equation", EQUATIONS)
def test_the_template_is_a_problem_with_one_solution(tmp_path, equation):
    (tmp_path / "a bar.msh").write_bytes(msh(bar(3) if equation == "eddy" else MODEL))
    path = write_template(WORLD, tmp_path / "a bar.msh", equation)
    problem = read_problem(WORLD, path).problem
    problem.check()
    assert path == tmp_path / "a bar.toml" and problem.equation == equation
    assert not is_zero(problem.source) and set(problem.dirichlet) == set(problem.mesh.boundary_tags)


def test_the_template_lists_each_usable_group_as_a_section(tmp_path):
    names = MODEL.names | {(2, 1): 'a.b\\ "c"', (1, 2): "default"}
    del names[2, 2]
    (tmp_path / "bar.msh").write_bytes(msh(replace(MODEL, names=names)))
    (tmp_path / "elsewhere").mkdir()
    path = write_template(WORLD, tmp_path / "bar.msh", target=tmp_path / "elsewhere" / "p.toml")
    text = path.read_text(encoding="utf-8")
    assert re.search("# Not on the boundary.*seam", text)
    with pytest.raises(InputError, match="exists, and is kept"):
        write_template(WORLD, tmp_path / "bar.msh", "stokes", path)
    assert path.read_text(encoding="utf-8") == text

    text = re.sub(r"(?m)^# (\[region|\[boundary|diffusion|neumann)", r"\1", text)
    path.write_text(text.replace("\ndiffusion = 1\n", "\ndiffusion = 5\n"), encoding="utf-8")
    problem = read_problem(WORLD, path).problem
    assert problem.diffusion == 5 and list(problem.dirichlet) == [0]


@pytest.mark.slow
def test_mutated_files_give_a_problem_or_a_refusal(tmp_path):
    rng, outcomes = random.Random(0), []
    values = ["[]", "[[1]]", "{}", "{u = 1}", "1979-05-27", "inf", "true", '""', "9" * 5000, "-1"]
    values += ['"exact"', '"free"', '["free", "free"]', "[1, 2]", '"\\u0000"', '"~no/x"', '"/"']
    lines = ["[exact]", "u = 1", "[[region]]", "[region.soft]", "[boundary.default]", "exact = 1"]
    lines += ["boundary = 1", "facets = 'parts'", "dirichlet = 1", "mu = 1", "[region.a.b]"]
    for _ in range(600):
        text = CLEAN.replace("poisson", rng.choice(["poisson"] * 20 + list(EQUATIONS))).split("\n")
        for _ in range(rng.choice([1, 1, 2, 3])):
            i, j = rng.randrange(len(text)), rng.randrange(20)
            text[i] = rng.choice(
                [
                    text[i].partition("=")[0] + "= " + rng.choice(values),
                    text[i][:j] + rng.choice("\"'[]{}=.,#\\\0é- 1") + text[i][j + 1 :],
                    text[i] + "\n" + rng.choice(lines),
                    rng.choice(text),
                ]
            )
        content = "\n".join(text).encode(rng.choice(["utf-8", "utf-16", "cp1252"]))
        try:
            load(tmp_path, content[: rng.choice([None] * 9 + [rng.randrange(len(content))])])
            outcomes.append("read")
        except InputError as refusal:
            assert "problem.toml: " in str(refusal) and len(str(refusal)) < 600
            outcomes.append("refused")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 20


def readings():
    """What each rank makes of a good file, of data that jump, and of three bad files."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(WORLD.bcast(name))
        problem = problem_of(folder, "poisson", TWO_MATERIALS, bar())
        found = [
            layout(problem.mesh),
            error(problem, solve("poisson_lagrange", problem, 2)) < 1e-12,
        ]
        # Two cells leave a rank without any.
        small = replace(MODEL, entities=[(2, np.array([(0, 6, 8), (0, 2, 8)]), [1])])
        jumping = (
            '[boundary.default]\ndirichlet = "sign(x + y - 1.7)"\n[coefficients]\nsource = "x"'
        )
        found.append(problem_of(folder, "poisson", jumping, small).dirichlet_jump)
        for body, model in (
            ('[coefficients]\nsource = "log(x + y - 0.3)"', MODEL),
            ("[boundary.seam]\ndirichlet = 0", MODEL),
            ("", MODEL.moved(lambda x: x * [1, 0])),
        ):
            with pytest.raises(InputError) as refusal:
                problem_of(folder, "poisson", body, model)
            found.append(str(refusal.value).replace(str(folder), ""))
        return WORLD.allgather(found)


@pytest.mark.slow
def test_every_rank_reads_what_one_rank_reads():
    (serial,) = readings()
    assert serial[1] and "jump by 2" in serial[2]
    assert on_ranks(3, readings) == [serial] * 3
