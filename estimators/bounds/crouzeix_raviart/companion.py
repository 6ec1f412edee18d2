"""A continuous v near u_CR. Every such v bounds the nonconformity by |||u_CR − v||| + |||w_D|||."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import P1, RED, TRIANGLE, Trial
from estimators.reconstruct.boundary_values import nodal_values
from numerics.linalg.solve import SystemSolver, configured, solve_system
from numerics.nodal import Nodes
from numerics.patches.weights import contract, energies
from numerics.reference import lagrange
from numerics.spaces import boundary_dofs, space

_JACOBI_CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural", "ksp_rtol": 1e-12}
DIRECT = functools.partial(solve_system, definite=True, dim=2)


@dataclass(frozen=True)
class Potential:
    """A continuous v, and how far a field with its tangential trace is from ∇u_CR.

    That field is ∇v, except for least squares. Arrays have a row per owned cell.

    Attributes:
        setting: The approximation.
        trial: The space of v.
        values: v at the nodes.
        mismatch: The field minus ∇u_CR, as coefficients for `trial.tensors`.
    """

    setting: Setting
    trial: Trial
    values: np.ndarray
    mismatch: np.ndarray

    def squares(self) -> np.ndarray:
        """|||u_CR − v|||²_T."""
        return np.maximum(energies(self.setting.weights, self.trial.tensors, self.mismatch), 0)

    def minimised(self, steps: int | None = None) -> "Potential":
        """v + w, where w vanishes on the boundary and minimises |||u_CR − v − w|||. Collective.

        Args:
            steps: Stop after this many steps of Jacobi-preconditioned CG from w = 0.
        """
        if steps == 0:
            return self
        mesh, weights, tensors = self.setting.mesh, self.setting.weights, self.trial.tensors
        nodes = Nodes.of(mesh, self.trial.layout)
        fixed = np.zeros(nodes.count, bool)
        fixed[boundary_dofs(mesh, space(mesh, self.trial.layout), mesh.boundary_tags)[0]] = True
        residual = -nodes.sum(contract(weights, tensors[..., :-1], self.mismatch))
        blocks = np.tensordot(weights, tensors[:, :-1, :-1], 1)  # (cell, node, node)
        solver = DIRECT if steps is None else _jacobi_cg(steps)
        with nodes.matrix(blocks, fixed) as A:
            w = nodes.solve(A, np.where(fixed, 0, residual), solver)
        change = np.where(fixed, 0, w)[nodes.of_cells]
        return replace(self, values=self.values + change, mismatch=self.mismatch + _padded(change))

    def postprocessed(self) -> "Potential":
        """One CG step, on the red refinement unless v has a finer mesh already. Section 6.7."""
        if self.trial is not P1:
            return self.minimised(1)
        mismatch = np.hstack([self.mismatch[:, :-1] @ RED.hats, self.mismatch[:, -1:]])
        return Potential(self.setting, RED, self.values @ RED.hats, mismatch).minimised(1)


def averaged(setting: Setting, trial: Trial, lift: np.ndarray | float = 0.0) -> Potential:
    """At each free node, the mean of u_CR + lift over its cells, weighted with √κ. Section 4.1."""
    return _weighted_mean(setting, trial, np.sqrt(setting.kappa), lift)


def patchwise_minimal(setting: Setting, trial: Trial) -> Potential:
    """At each free vertex z, the v_z that minimises Σ_T |||(v_z − u_CR|_T(z)) φ_z|||²_T.

    With one unknown, the solution is the mean weighted with |||φ_z|||²_T. The other nodes keep
    u_CR. On P1, RED and DUAL these are the patch problems of sections 6.3, 4.2 and 6.2.
    """
    diagonals = np.diagonal(trial.tensors, axis1=1, axis2=2)[:, :-1]
    return _weighted_mean(setting, trial, setting.weights @ diagonals, 0.0)


def _weighted_mean(
    setting: Setting, trial: Trial, weights: np.ndarray, lift: np.ndarray | float
) -> Potential:
    mesh, broken = setting.mesh, setting.u @ trial.hats
    nodes = Nodes.of(mesh, trial.layout)
    values = nodes.average(broken + lift, weights)[nodes.of_cells]
    V = space(mesh, lagrange(TRIANGLE, trial.boundary_degree))
    u_D, fixed = nodal_values(mesh, V, setting.data.dirichlet)
    dofs = V.dofmap.list[: mesh.num_owned]
    first = slice(dofs.shape[1])  # the nodes of V come first among those of the trial space
    values[:, first] = np.where(fixed[dofs], u_D.x.array[dofs], values[:, first])
    return Potential(setting, trial, values, _padded(values - broken))


def _padded(nodal: np.ndarray) -> np.ndarray:
    """The coefficients of a gradient, whose rigid rotation is zero."""
    return np.pad(nodal, ((0, 0), (0, 1)))


def _jacobi_cg(steps: int) -> SystemSolver:
    """A solver that stops after some steps, converged or not."""

    def solve(matrix: PETSc.Mat, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        with configured(matrix, {**_JACOBI_CG, "ksp_max_it": steps}) as ksp:
            ksp.solve(load, solution)

    return solve
