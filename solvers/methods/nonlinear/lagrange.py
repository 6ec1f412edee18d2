"""P1 elements for the p-Laplacian, plasticity and the two-well problem."""

from typing import Any

import numpy as np

from estimators.approximations.data import ProblemData
from estimators.approximations.nonlinear import (
    PLaplaceApproximation,
    PlasticityApproximation,
    TwoWellApproximation,
)
from meshes.parallel import anywhere, norm
from meshes.tagged import TaggedMesh
from numerics.spaces import num_dofs
from problems.equations.plaplace import PLaplace
from problems.equations.plasticity import Plasticity
from problems.equations.two_well import TwoWell
from problems.fields import sample
from solvers.methods.nonlinear.energy import Energy
from solvers.methods.nonlinear.newton import MAX_ITERATIONS, minimise


def plaplace_lagrange(
    problem: PLaplace,
    mesh: TaggedMesh,
    degree: int,
    start: np.ndarray | None = None,
    *,
    max_iterations: int = MAX_ITERATIONS,
) -> PLaplaceApproximation:
    """Minimise ∫ |∇v|^p/p − f v. For p > 2 the energy is flat where ∇v = 0."""
    energy = Energy(ProblemData(problem, mesh, 1), degree)
    flat = anywhere(mesh.comm, sample(problem.p, mesh) > 2)
    iterations = minimise(energy, start, max_iterations, flat=flat)
    return PLaplaceApproximation(**outcome(energy, iterations))


def plasticity_lagrange(
    problem: Plasticity,
    mesh: TaggedMesh,
    degree: int,
    start: np.ndarray | None = None,
    *,
    max_iterations: int = MAX_ITERATIONS,
) -> PlasticityApproximation:
    """Minimise the Hencky energy, in which the plastic strain is eliminated point by point."""
    energy = Energy(ProblemData(problem, mesh, 1), degree)
    return PlasticityApproximation(**outcome(energy, minimise(energy, start, max_iterations)))


def two_well_lagrange(
    problem: TwoWell,
    mesh: TaggedMesh,
    degree: int,
    start: np.ndarray | None = None,
    *,
    max_iterations: int = MAX_ITERATIONS,
) -> TwoWellApproximation:
    """Minimise ∫ W**(∇v) + (v − f)², which is flat along the wells where |∇v| < 1."""
    energy = Energy(ProblemData(problem, mesh, 1), degree)
    iterations = minimise(energy, start, max_iterations, flat=True)
    # ‖v − f‖² = ‖v − Πf‖² + ‖f − Πf‖²
    unresolved = norm(mesh.comm, energy.data.source.remainder[: mesh.num_owned]) ** 2
    return TwoWellApproximation(**outcome(energy, iterations, unresolved))


def outcome(energy: Energy, iterations: int, constant: float = 0.0) -> dict[str, Any]:
    """The attributes of a `Minimiser`, given what the energy lacks of J(u_h)."""
    data, u, dofmap = energy.data, energy.u, energy.u.function_space.dofmap
    return {
        "problem": data.problem,
        "data": data,
        "mesh": data.mesh,
        "u": u,
        "smoothing": energy.smoothing,
        "dofs": num_dofs(u.function_space),
        "degree": 1,
        "details": {"iterations": iterations, "energy": energy.value() + constant},
        "restart": u.x.array.reshape(-1, dofmap.bs)[dofmap.list],
    }
