"""From a seed to a case: a bound from the product's table, a problem, and how it is run."""

import shlex
from dataclasses import dataclass, field, replace

from falsify import diffusion, eddy, elasticity, quantities, terms
from falsify.chance import Chance
from falsify.problem import Problem
from falsify.rules import can_follow
from solvers.table import EQUATIONS, SURVEY

# From this seed on, every case asks for quantities.
FIRST_WITH_QUANTITIES = 100_000
# From this one on, the cells are curved, and some cases ask for quantities.
FIRST_CURVED = 200_000
# From this one on, the equation is that of elasticity, and some cases have curved cells.
FIRST_ELASTIC = 300_000
# What docs/problem-files.md allows a formula, and the methods on parallelograms.
_LONGEST = 2000
_ON_QUADS = ("lagrange", "rt", "rt_hybrid", "sipg", "iipg", "nipg")
_OF_ANY_DEGREE = ("lame_lagrange", "lame_dg")


@dataclass(frozen=True)
class Guess:
    """A function for `certify`: share × the interpolant of u, plus noise × max |u|."""

    element: tuple
    share: float
    noise: float


@dataclass(frozen=True, kw_only=True)
class Case:
    """A problem and what is done with it.

    Attributes:
        family: Its row in the report.
        labels: Words that describe it, for `--only`.
        problem: The problem.
        words: The command line, without the problem file.
        levels: The number of levels.
        petsc: PETSc's options.
        guess: If there is one, it goes to `certify`, and there is no command line.
    """

    family: str
    labels: list
    problem: Problem
    words: list = field(default_factory=list)
    levels: int = 1
    petsc: dict = field(default_factory=dict)
    guess: Guess | None = None

    def text(self, name):
        """The problem file NAME.toml, with the command that runs it."""
        options = " ".join(f"-{key} {value}" for key, value in self.petsc.items())
        words = [*self.words, "--problem", f"{name}.toml", "--max-levels", str(self.levels)]
        command = f"certify: {self.guess}" if self.guess else f"hypercircle {shlex.join(words)}"
        command = f"PETSC_OPTIONS='{options}' {command}" if options else command
        u = self.problem.u
        solution = ", ".join(map(str, u)) if isinstance(u, list) else u
        head = f"# {' '.join(self.labels)}\n# {command}\n# u = {solution}\n"
        return head + self.problem.toml(f"{name}.msh")

    def write(self, folder, name):
        """Write NAME.toml and NAME.msh, and return the former's path."""
        groups = {each.name: each.sides for each in self.problem.quantities if len(each.sides) > 1}
        (folder / f"{name}.msh").write_text(self.problem.box.msh(groups), "utf-8")
        (folder / f"{name}.toml").write_text(self.text(name), "utf-8")
        return folder / f"{name}.toml"


def bounds():
    """The pairs (equation, estimator) for which the product's table claims a guarantee."""
    return [
        (equation, name)
        for equation, row in EQUATIONS.items()
        for name, estimator in row.estimators.items()
        if estimator.is_bound
    ]


def draw(seed):
    """The case of a seed."""
    chance, is_elastic = Chance(seed), seed >= FIRST_ELASTIC
    main = "lame" if is_elastic else "poisson"
    targets = [target for target in bounds() if (target[0] == "lame") == is_elastic]
    is_curved = chance.happens(0.25) if is_elastic else seed >= FIRST_CURVED
    asks = chance.happens(0.3) if seed >= FIRST_CURVED else seed >= FIRST_WITH_QUANTITIES
    if asks:
        targets = [target for target in targets if target[0] == main]
    else:
        targets.append((main, "certify"))
    if is_curved:
        targets = [target for target in targets if _follows_curves(*target)]
    equation, name = chance.weighted({target: ATTACKS[target][1] for target in targets})
    methods = [
        method
        for method, row in EQUATIONS[equation].methods.items()
        if name in row.estimators and (row.follows_curves or not is_curved)
    ]
    while True:
        case = ATTACKS[equation, name][0](chance, name, methods, is_curved)
        if asks:
            case = _with_quantities(chance, case)
        elif is_curved and equation == "poisson":
            case = replace(case, problem=_varied(chance, case.problem, case.labels))
        if max(map(len, case.problem.toml("").split('"')[1::2])) > _LONGEST:
            continue
        if not is_curved:
            return case
        # A notch changes the mesh after it was bent, so only now is its strength known.
        if _has_truth(case.problem) and (strength := case.problem.box.strength):
            return replace(case, labels=[*case.labels, strength])


def _has_truth(problem):
    places = sum((quantity.places for quantity in problem.quantities), problem.places)
    return can_follow(places, problem.box.nodes.T)


def _follows_curves(equation, name):
    return name == "certify" or EQUATIONS[equation].estimators[name].follows_curves


def _varied(chance, problem, labels):
    for change in (diffusion.with_formula_region, diffusion.with_square_notch):
        problem = change(chance, problem, labels)
    return problem


def _with_quantities(chance, case):
    problem, labels, levels, words = case.problem, list(case.labels), case.levels, case.words
    if problem.equation == "poisson" and "survey" not in labels:
        problem = _varied(chance, problem, labels)
    one = elasticity.draw_quantity if problem.equation == "lame" else quantities.draw
    asked = tuple(one(chance, problem, f"q{i}") for i in range(chance.randint(1, 3)))
    labels += dict.fromkeys(word for quantity in asked for word in quantity.kind.split())
    # Intervals are at their narrowest after some refinement for their own sake.
    if levels == 1 and problem.box.dim == 2 and not problem.box.has_quads and chance.happens(0.25):
        levels, labels = chance.choice((2, 4, 7)), [*labels, "adaptive"]
    # An estimator that proves nothing does not stand in their way.
    if "equilibrated" in labels and not problem.box.has_quads and chance.happens(0.1):
        words = ["residual" if word == "equilibrated" else word for word in words]
        words, labels = [*words, "--compare", "equilibrated"], [*labels, "residual"]
    problem = replace(problem, quantities=asked)
    return replace(case, problem=problem, labels=labels, words=words, levels=levels)


def _equilibrated(chance, name, methods, is_curved):
    method = chance.choice([*methods, methods[0], methods[0]])
    family, dim, has_quads = _shape(chance, method.removeprefix("poisson_") in _ON_QUADS, is_curved)
    degree = chance.weighted({1: 4, 2: 3, 3: 2} if dim == 2 else {1: 6, 2: 3, 3: 1})
    if dim == 3 and method == "poisson_cr":
        degree = 1
    words = ["--lower-bound"] * chance.happens(0.4)
    if name == "equilibrated" and chance.happens(0.25):
        words += ["--set", "flux=bdm"]
    if name == "equilibrated_sharp" and dim == 3:
        words += ["--set", f"steps={chance.choice((0, 1, 4))}"]
    labels = [family]
    problem = diffusion.draw(
        chance, family, labels, dim=dim, has_quads=has_quads, is_curved=is_curved
    )
    return _run(chance, family, labels, problem, method, degree, name, words)


def _survey(chance, name, methods, is_curved):
    family = chance.choice(diffusion.PLAIN_FAMILIES)
    labels = [family, "survey"]
    problem = diffusion.draw(chance, family, labels, dim=2, is_plain=True, is_curved=is_curved)
    others = chance.sample([other for _, other in bounds() if other in SURVEY.keys() - {name}], 2)
    words = ["--compare", ",".join(others)]
    if "mp1red3" in (name, *others):
        words += ["--set", f"steps={chance.choice((0, 1, 3, 10))}"]
    return _run(chance, family, [*labels, *others], problem, methods[0], 1, name, words)


def _majorant(chance, name, methods, is_curved):
    family = chance.choice(eddy.FAMILIES)
    labels, degree = [family, "eddy"], chance.weighted({1: 16, 2: 4, 3: 1})
    problem = eddy.draw(chance, family, labels, is_curved=is_curved)
    extra = chance.weighted({0: 3, 1: 2, 2: degree < 3, 3: degree == 1})
    words = ["--set", f"extra_degree={extra}"] if extra else []
    return _run(
        chance, f"eddy {family}", labels, problem, chance.choice(methods), degree, name, words
    )


def _certify(chance, name, methods, is_curved):
    family, dim, has_quads = _shape(chance, True, is_curved)
    guess, labels = _guess(chance, family, dim, has_quads)
    problem = diffusion.draw(
        chance, family, labels, dim=dim, has_quads=has_quads, is_curved=is_curved
    )
    petsc = _petsc(chance, labels)
    return Case(family=family, labels=labels, problem=problem, petsc=petsc, guess=guess)


def _elastic(chance, name, methods, is_curved):
    family, dim = chance.choice(elasticity.FAMILIES), 3 if chance.happens(0.12) else 2
    if name == "certify":
        guess, labels = _guess(chance, family, dim, has_quads=False)
        problem = elasticity.draw(chance, family, labels, dim=dim, is_curved=is_curved)
        petsc = _petsc(chance, labels)
        return Case(
            family=f"lame {family}", labels=labels, problem=problem, petsc=petsc, guess=guess
        )
    general = [method for method in methods if method in _OF_ANY_DEGREE]
    method, degree = chance.choice([*(general if dim == 3 else methods), *methods[:1] * 2]), 1
    if method in general:
        degree = chance.weighted({1: 3, 2: 4, 3: 2} if dim == 2 else {1: 6, 2: 4, 3: 0.5})
    labels, words = [family], ["--lower-bound"] * chance.happens(0.4)
    problem = elasticity.draw(chance, family, labels, dim=dim, is_curved=is_curved)
    return _run(chance, f"lame {family}", labels, problem, method, degree, name, words)


def _guess(chance, family, dim, has_quads):
    """A function for `certify`, and the first labels of its case."""
    element = chance.weighted({"Lagrange": 3, "DG": 2, "CR": not has_quads})
    degree = 1 if element == "CR" else chance.randint(int(element != "DG"), 5 - dim)
    share = chance.weighted({1: 6, 0: 1, chance.between(0.5, 1.5): 1})
    guess = Guess((element, degree), share, chance.choice((0, chance.scale(1e-9, 1))))
    return guess, [family, "certify", element, f"degree={degree}"]


def _shape(chance, allows_quads, is_curved):
    """A family of diffusion problems, the dimension, and whether the cells are parallelograms."""
    family = chance.choice(diffusion.CURVED_FAMILIES if is_curved else diffusion.FAMILIES)
    is_solid = family not in terms.PLANAR_ONLY and chance.happens(0.12 if is_curved else 0.08)
    dim = 3 if is_solid else 2
    return family, dim, dim == 2 and allows_quads and not is_curved and chance.happens(0.12)


def _run(chance, family, labels, problem, method, degree, name, options):
    box, words = problem.box, [method, "--degree", str(degree), "--estimator", name, *options]
    levels = chance.weighted({1: 84, 2: 8, 3: 5, 6: 3} if box.dim == 2 else {1: 9, 2: 1})
    if box.has_quads:
        levels, words = min(levels, 2), [*words, "--marking", "uniform"]
    labels += [method, f"degree={degree}", name, *["adaptive"] * (levels > 1)]
    labels += [word.removeprefix("--") for word in options if "=" in word or "lower" in word]
    petsc = _petsc(chance, labels)
    return Case(
        family=family, labels=labels, problem=problem, words=words, levels=levels, petsc=petsc
    )


def _petsc(chance, labels):
    """Now and then, a solver that stops at a loose tolerance or after a few steps."""
    if not chance.happens(0.15):
        return {}
    labels.append("loose")
    options = {"ksp_type": "gmres", "pc_type": "jacobi"}
    if chance.happens(0.6):
        return options | {"ksp_rtol": chance.scale(1e-8, 0.3), "ksp_max_it": 300}
    return options | {"ksp_convergence_test": "skip", "ksp_max_it": chance.randint(1, 8)}


# For each bound, what draws its cases and how often. A bound without a row fails `draw`.
ATTACKS = {
    ("poisson", "equilibrated"): (_equilibrated, 57),
    ("poisson", "equilibrated_sharp"): (_equilibrated, 18),
    ("poisson", "certify"): (_certify, 7),
    ("lame", "equilibrated"): (_elastic, 70),
    ("lame", "equilibrated_sharp"): (_elastic, 15),
    ("lame", "certify"): (_elastic, 15),
    ("eddy", "majorant"): (_majorant, 3),
    **{("poisson", name): (_survey, 1) for name in SURVEY},
}
