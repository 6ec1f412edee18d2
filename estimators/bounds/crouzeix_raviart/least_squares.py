"""Repin's least-squares field, and the Poincaré constant that it needs. Section 6.4.

Over the q in RT0 whose normal trace is that of Curl v_A, it minimises

    ‖κ^½(q − Curl u_CR)‖ + C ‖κ^½ div q‖,   where ‖κ^−½(β − its mean)‖ ≤ C ‖κ^−½∇β‖ on H¹.
"""

from dataclasses import replace

import numpy as np

from estimators.bounds.crouzeix_raviart.bound import CROUZEIX_RAVIART
from estimators.bounds.crouzeix_raviart.companion import DIRECT, Potential, averaged
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import P1
from meshes.errors import SolveError
from meshes.parallel import largest, total
from meshes.tagged import INTERIOR, TaggedMesh
from numerics.linalg.mumps import mumps_options, negative_pivots
from numerics.linalg.solve import configured
from numerics.nodal import Nodes
from numerics.patches.weights import gradient_weights
from problems.fields import sample

_ITERATIONS = 3
# Below this, the divergence no longer shows in the bound, but the system gets singular.
_SMALLEST_BETA = 1e-6
# ‖β − I_CR β‖_T ≤ 0.1893 h_T ‖∇(β − I_CR β)‖_T on every triangle.
_INTERPOLATION = 0.1893
# Row E holds 1 at the vertex where a counter-clockwise walk leaves the edge E, −1 where it enters.
_INCIDENCE = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])


def least_squares(setting: Setting) -> tuple[Potential, np.ndarray]:
    """The field, and C² ‖κ^½ div q‖²_T. Collective.

    Each iteration minimises (1 + β) ‖κ^½(q − Curl u_CR)‖² + (1 + 1/β) C² ‖κ^½ div q‖², then sets
    β to the ratio of the two norms. Every iterate gives a bound, so the best one is returned.
    """
    comm, start = setting.mesh.comm, averaged(setting, P1)
    constant = poincare_constant(setting)
    best = start, np.zeros_like(setting.areas)
    least = total(comm, start.squares()) ** 0.5
    beta = 1.0
    for _ in range(_ITERATIONS if least > 0 else 0):
        flows = _correction(start, constant**2 / beta)
        outflow = flows.sum(axis=1)
        # Turned by 90°, flows through the edges are increments along them: those of a gradient
        # plus a rigid rotation.
        turned = np.column_stack([flows @ _INCIDENCE / 3, outflow])
        field = replace(start, mismatch=start.mismatch + turned)
        divergence = constant**2 * setting.kappa * outflow**2 / setting.areas
        first = total(comm, field.squares()) ** 0.5
        second = total(comm, divergence) ** 0.5
        if first + second < least:
            best, least = (field, divergence), first + second
        beta = max(second / first, _SMALLEST_BETA) if first > 0 else beta
    return best


def _correction(start: Potential, penalty: float) -> np.ndarray:
    """The r in RT0, without normal trace, with the least ‖κ^½(g + r)‖² + penalty ‖κ^½ div r‖².

    Here g = Curl(v_A − u_CR). Hybridised, with a Crouzeix–Raviart multiplier λ and its means λ_T:

        g + r = ∇λ/κ + c_T λ_T (x − mid T)/2,   1/c_T = κ (mean |x − mid T|²/4 + penalty).

    Returns:
        The flow of r through each edge of each cell, positive outwards if it is counter-clockwise.
    """
    setting, mesh = start.setting, start.setting.mesh
    edges = Nodes.of(mesh, CROUZEIX_RAVIART)
    signs = setting.orientations[:, None]
    reaction = setting.areas / (setting.kappa * (setting.second_moment / 4 + penalty))
    blocks = _stiffness(mesh, 1 / setting.kappa) + reaction[:, None, None] / 9
    given = signs * (start.mismatch[:, :3] @ _INCIDENCE.T)
    with edges.matrix(blocks) as A:
        multiplier = edges.solve(A, edges.sum(given), DIRECT)
    outflows = np.einsum("cij,cj->ci", blocks, multiplier[edges.of_cells]) - given
    # Neighbours must agree exactly, however inexact the solve.
    outflows -= edges.sum(outflows)[edges.of_cells] / 2
    return np.where(mesh.sides[: mesh.num_owned] == INTERIOR, signs * outflows, 0)


def poincare_constant(setting: Setting) -> float:
    """An upper bound of C, computed once on the mesh of level 0. Collective.

    If A − λM has only the constants as negative directions, for the Crouzeix–Raviart matrices with
    the weight 1/κ, then λ is below their first positive eigenvalue, and C² ≤ 1/λ + (0.1893 h)².
    """
    problem, num_parts = setting.data.problem, setting.num_parts
    mesh, owned = problem.mesh, slice(problem.mesh.num_owned)

    def search() -> float:
        weight = 1 / sample(problem.diffusion, mesh)[owned, 0]
        edges = Nodes.of(mesh, CROUZEIX_RAVIART)
        stiffness = _stiffness(mesh, weight)
        mass = (weight * mesh.geometry.volumes[owned])[:, None, None] * np.eye(3) / 3
        h = largest(mesh.comm, mesh.geometry.diameters)
        options = mumps_options(symmetric=True, margin=500, inertia=True)
        for step in range(60):
            shift = 41 / mesh.extent**2 / 2**step
            with edges.matrix(stiffness - shift * mass) as A, configured(A, options) as ksp:
                if negative_pivots(ksp) == num_parts:
                    return float(np.hypot(shift**-0.5, _INTERPOLATION * h))
        raise SolveError("repin found no Poincaré constant for this mesh. Use --estimator mp1.")

    return mesh.memo(("Poincaré constant", repr(problem.diffusion)), search)


def _stiffness(mesh: TaggedMesh, weight: np.ndarray) -> np.ndarray:
    """The cell matrices of (weight ∇ψ, ∇ψ′) for Crouzeix–Raviart functions."""
    return np.tensordot(gradient_weights(mesh, weight), 4 * P1.tensors[:, :3, :3], 1)
