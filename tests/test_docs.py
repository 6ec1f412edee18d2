"""The manual is true: its tables match the code, and its commands and snippets run."""

import re
import shlex
import tomllib

import pytest
from commands import call, column
from support import ROOT, benchmark, error, estimate, solve

from solvers.table import EQUATION_OF, EQUATIONS, METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands(page):
    """The arguments of each hypercircle command on a page."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if found := re.match(
            r"(?:mpirun -n \d+ )?(?:hypercircle|python -m solvers.run) (.*)", line
        ):
            yield shlex.split(found[1], comments=True)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_table_of_methods_and_estimators_is_the_codes():
    documented = {}
    for line in (ROOT / "docs" / "methods.md").read_text("utf-8").splitlines():
        if line.startswith("| `"):
            methods, *columns = (set(re.findall("`(.*?)`", cell)) for cell in line.split("|")[1:-1])
            documented |= dict.fromkeys(methods, columns)
    expected = {}
    for name, method in METHODS.items():
        bounds = {
            e for e in method.estimators if EQUATIONS[EQUATION_OF[name]].estimators[e].is_bound
        }
        expected[name] = [{method.estimators[0]}, bounds, set(method.estimators) - bounds]
    assert documented == expected


@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != TUTORIAL and any(commands(p))], ids=lambda p: p.stem
)
def test_commands_run_on_their_first_level(page, checkout):
    for words in commands(page):
        outcome = call(*words, "--max-levels", 1, "--no-plots")
        has_tolerance = bool({"solve", "--tol", "--rtol"} & set(words))
        misses = has_tolerance and "the quantities meet their tolerances" not in outcome.out
        assert outcome.status == (3 if misses else 0), (words, outcome.err)


def test_tutorial_ends_as_it_says(checkout):
    init, *runs = commands(TUTORIAL)
    assert call(*init).status == 0
    problem, quantity = blocks(TUTORIAL, "toml")
    example = tomllib.loads((ROOT / "examples/heat_sink.toml").read_text("utf-8"))
    assert tomllib.loads(problem + quantity) == example | {"mesh": "examples/heat_sink.msh"}
    (checkout / "sink.toml").write_text(problem, "utf-8")
    outcomes = [call(*words, "--no-plots") for words in runs]
    assert [outcome.status for outcome in outcomes] == [0] * 4
    assert [outcome.last_line + "\n" for outcome in outcomes[:2]] == blocks(TUTORIAL, "text")
    before, after = (
        column(checkout / words[-1], "quantities")[-1]["chip_temperature"]["value"]
        for words in runs[2:]
    )
    assert f"from {before:.1f} °C to {after:.1f} °C" in TUTORIAL.read_text("utf-8")


def test_snippets_of_the_api_run(checkout):
    for snippet in blocks(ROOT / "docs" / "python-api.md", "python"):
        names = {}
        exec(snippet, names)
        if "certify" in names:
            assert 0 < names["result"].lower <= names["result"].upper
        else:
            assert names["result"].stopped == "tol"


def test_method_of_the_architecture_page_is_lagrange():
    (snippet,) = blocks(ROOT / "docs" / "architecture.md", "python")
    names, problem = {}, benchmark("sine")
    exec(snippet, names)
    mine = names["poisson_mine"](problem, problem.mesh, 2)
    assert error(problem, mine) == pytest.approx(
        error(problem, solve("poisson_lagrange", problem, 2))
    )
    assert error(problem, mine) <= estimate("equilibrated", problem, mine).value


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_missing_compiler_is_named(checkout, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    outcome = call("poisson_lagrange")
    assert outcome.status == 1
    assert "C compiler" in outcome.err
