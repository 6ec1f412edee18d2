"""The kinds of rows in `solvers.table`. `--set` fills their functions' keyword-only arguments."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from mpi4py import MPI

    from estimators.conditioning import Noise
    from estimators.estimate import Approximation, Estimate, LowerBound
    from estimators.quantities.answer import Interval, NoInterval
    from meshes.tagged import TaggedMesh
    from problems.problem import Problem


class Benchmark(NamedTuple):
    """A named problem, and a few words on it for `--list`."""

    build: "Callable[[MPI.Comm], Problem]"
    summary: str


class Sharper(NamedTuple):
    """The estimator that `solve` moves to where another one is loose.

    Attributes:
        name: Its key in the table.
        may_pay: Takes the approximation; a cheap test of whether it is worth trying.
        defaults: Its keywords in that role, unless `--set` gives others.
    """

    name: str
    may_pay: "Callable[[Any], bool]"
    defaults: Mapping[str, Any]


class Estimator(NamedTuple):
    """An estimator.

    Attributes:
        estimate: Takes the problem and the approximation; raises `InputError` if it does not apply.
        summary: A few words for `--list`.
        is_bound: Whether it is a guaranteed bound wherever its assumptions hold.
        is_cellwise: Whether it has no integral over interior facets, and so needs no ghost cells.
        follows_curves: Whether it runs on curved cells. If not, a run gets them straightened.
        sharpened_by: A costlier bound, which serves every method that this one serves.
    """

    estimate: "Callable[[Any, Any], Estimate]"
    summary: str
    is_bound: bool = False
    is_cellwise: bool = False
    follows_curves: bool = True
    sharpened_by: Sharper | None = None


class Method(NamedTuple):
    """A discretisation.

    Attributes:
        solve: Takes the problem, the mesh and the degree; raises `InputError` if it does not
            apply. If it also takes `start`, it gets the last level's `restart`.
        summary: A few words for `--list`.
        estimators: Those of its equation that apply. The first is the default.
        is_cellwise: As for an estimator. A run of such rows alone refines without ghost cells.
        follows_curves: As for an estimator.
        good_degree: What `solve` chooses: 2 if the method has it in 2D and 3D, else 1.
    """

    solve: "Callable[[Any, TaggedMesh, int], Approximation]"
    summary: str
    estimators: tuple[str, ...]
    is_cellwise: bool = False
    follows_curves: bool = True
    good_degree: int = 1


class Equation(NamedTuple):
    """All that is offered for one module of `problems.equations`.

    Attributes:
        formula: The equation in one line.
        methods: The first is the conforming one.
        estimators: Each method names those that apply to it.
        benchmarks: The first is the default.
        lower_bound: Takes the problem and the approximation.
        noise: Takes the approximation. With it, a run stops once it refines rounding errors.
        intervals: Takes the problem, the approximation and its estimate, and answers for each
            quantity by its name. Without it, all quantities are plain values.
        first_mesh: Takes the problem, and refines its mesh as far as bounds and intervals need it.
    """

    formula: str
    methods: Mapping[str, Method]
    estimators: Mapping[str, Estimator]
    benchmarks: Mapping[str, Benchmark]
    lower_bound: "Callable[[Any, Any], LowerBound] | None" = None
    noise: "Callable[[Any], Noise] | None" = None
    intervals: "Callable[[Any, Any, Estimate], dict[str, Interval | NoInterval]] | None" = None
    first_mesh: "Callable[[Any], TaggedMesh] | None" = None
