"""Linear systems: MUMPS as the safe default, an iterative solver where one is known to scale."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from dolfinx.la.petsc import create_vector_wrap
from petsc4py import PETSc

from meshes.errors import SolveError
from numerics.forms import compile_form
from numerics.linalg.mumps import mumps_options

# Pivoting can outgrow MUMPS's estimate of its workspace; these are the margins to try, in per cent.
_WORKSPACE_MARGINS = (50, 500, 5000)

# Takes a matrix and a right-hand side, and writes the solution into the last vector.
type SystemSolver = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]


@dataclass(frozen=True)
class Iterative:
    """An iterative solver. If it stalls, MUMPS takes over.

    Attributes:
        options: PETSc options, without the leading dash.
        above: The number of unknowns from which it beats MUMPS.
        prepare: Completes the solver once it has its options and its matrix.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    above: int = 0
    prepare: Callable[[PETSc.KSP], None] = lambda ksp: None


def solve_forms(
    a: ufl.Form,
    L: ufl.Form,
    bcs: Sequence[fem.DirichletBC] = (),
    *,
    definite: bool = False,
    iterative: Iterative | None = None,
    solver: SystemSolver | None = None,
) -> fem.Function:
    """The u that meets the conditions, with a(u, v) = L(v) for all v. Collective.

    Args:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        definite: Whether a is symmetric positive definite.
        iterative: A solver to try before MUMPS.
        solver: Replaces `solve_system`, and with it the last two arguments.
    """
    u = fem.Function(a.arguments()[1].ufl_function_space())
    if solver is None:
        dim = u.function_space.mesh.topology.dim
        solver = functools.partial(solve_system, definite=definite, iterative=iterative, dim=dim)
    with assembled(a, L, bcs) as (matrix, vector):
        return _solved(u, vector, bcs, functools.partial(solver, matrix))


class System:
    """A definite form, for several loads that share its factorisation or preconditioner.

    All their conditions must hold on the same dofs. Every method is collective.
    """

    def __init__(self, a: ufl.Form, iterative: Iterative | None = None) -> None:
        self._a, self._iterative = a, iterative
        self._kept: list[PETSc.KSP] = []

    def solve(self, L: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> fem.Function:
        """As `solve_forms`."""
        u = fem.Function(self._a.arguments()[1].ufl_function_space())
        for ksp in self._kept:
            with destroying(vector := _load(compile_form(self._a), L, list(bcs))):
                _solved(u, vector, bcs, ksp.solve)
            if ksp.getConvergedReason() > 0:
                return u
        self.free()
        solver = functools.partial(
            solve_system,
            definite=True,
            iterative=self._iterative,
            dim=u.function_space.mesh.topology.dim,
            keep=self._kept.append,
        )
        return solve_forms(self._a, L, bcs, solver=solver)

    def free(self) -> None:
        """Give back the solver's memory. A later solve starts afresh."""
        while self._kept:
            self._kept.pop().destroy()


def _solved(
    u: fem.Function,
    vector: PETSc.Vec,
    bcs: Sequence[fem.DirichletBC],
    solve: Callable[[PETSc.Vec, PETSc.Vec], None],
) -> fem.Function:
    """u, after solving for it."""
    # The rows of the conditions do not scale with a, and could swamp the norm of the residual.
    fem_petsc.set_bc(vector, list(bcs), alpha=0.0)
    with wrapping(u.x) as (solution,):
        solve(vector, solution)
    for bc in bcs:
        bc.set(u.x.array)
    u.x.scatter_forward()
    return u


def dirichlet_bc(values: fem.Function, fixed: np.ndarray) -> fem.DirichletBC:
    """The condition u = `values` on a mask of the owned and ghost entries."""
    dofs = np.flatnonzero(fixed).astype(np.int32)
    # Only as a pair do dofs count single components of a blocked space.
    return fem.dirichletbc(values, [dofs, dofs], values.function_space)


@contextlib.contextmanager
def assembled(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()
) -> Iterator[tuple[PETSc.Mat, PETSc.Vec]]:
    """The matrix and the vector of two forms, with Dirichlet values lifted; freed on exit."""
    bilinear, bcs = compile_form(a), list(bcs)
    matrix = fem_petsc.assemble_matrix(bilinear, bcs=bcs)
    matrix.assemble()
    with destroying(matrix, vector := _load(bilinear, L, bcs)):
        yield matrix, vector


def _load(a: fem.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> PETSc.Vec:
    vector = fem_petsc.assemble_vector(compile_form(L))
    fem_petsc.apply_lifting(vector, [a], [bcs])
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem_petsc.set_bc(vector, bcs)
    return vector


def solve_system(
    matrix: PETSc.Mat,
    vector: PETSc.Vec,
    solution: PETSc.Vec,
    *,
    definite: bool = False,
    iterative: Iterative | None = None,
    dim: int | None = None,
    keep: Callable[[PETSc.KSP], None] | None = None,
) -> None:
    """Solve a system, from a mesh of dimension `dim`. PETSC_OPTIONS override the first attempt.

    `keep` gets the solver that succeeded, and must destroy it.

    Raises:
        SolveError: If no attempt gives a finite, converged solution.
    """
    attempts = [
        Iterative(mumps_options(symmetric=definite, dim=dim, margin=margin))
        for margin in _WORKSPACE_MARGINS
    ]
    if iterative is not None and matrix.getSize()[0] >= iterative.above:
        attempts.insert(0, iterative)
    given = PETSc.Options()  # asking for a value tells PETSc that the option is used
    chosen = {key: given.getString(key) or None for key in given.getAll() if _is_for_solver(key)}
    if chosen.keys() & {"ksp_type", "pc_type"}:
        factorises = chosen.get("pc_type") in ("lu", "cholesky")
        defaults = mumps_options(symmetric=definite) if factorises else {"ksp_rtol": 1e-12}
        attempts.insert(0, Iterative(defaults))
    if definite:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    for attempt in attempts:
        options = {**attempt.options, **chosen} if attempt is attempts[0] else attempt.options
        with configured(matrix, options) as ksp:
            attempt.prepare(ksp)
            ksp.solve(vector, solution)
            reason = ksp.getConvergedReason()
            if reason > 0 and np.isfinite(solution.norm()):
                if keep:
                    keep(copy.copy(ksp))  # one more reference
                return
        solution.zeroEntries()
    raise SolveError(
        f"The linear solver failed on {matrix.getSize()[0]} unknowns (PETSc reason {reason}). "
        "The system is singular, or too large for the memory."
    )


@contextlib.contextmanager
def configured(matrix: PETSc.Mat, options: Mapping[str, Any]) -> Iterator[PETSc.KSP]:
    """A solver with exactly these options. PETSc's global options are as before on exit."""
    prefix = f"hypercircle{len(PETSc.Options().getAll())}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    ksp = PETSc.KSP().create(matrix.getComm())
    try:
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        yield ksp
    finally:
        ksp.destroy()
        for key in options:
            del database[key]


@contextlib.contextmanager
def destroying(*objects: PETSc.Object) -> Iterator[None]:
    """Free PETSc objects on exit: in parallel, the garbage collector would only queue them."""
    try:
        yield
    finally:
        for item in objects:
            item.destroy()


@contextlib.contextmanager
def wrapping(*vectors: la.Vector) -> Iterator[list[PETSc.Vec]]:
    """PETSc's views of DOLFINx's vectors, freed on exit. Use this in place of `petsc_vec`.

    That lives until the garbage collector finds it, on each rank at another time. PETSc frees its
    communicator with the last object on it, so only some ranks would make a new one, and hang.
    """
    views = [create_vector_wrap(vector) for vector in vectors]
    with destroying(*views):
        yield views


def _is_for_solver(option: str) -> bool:
    return option.startswith(("ksp_", "pc_", "mg_", "sub_", "fieldsplit_", "mat_mumps_"))
