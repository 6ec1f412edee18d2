"""Boundary data for the averaged stress: linear constraints C τ(z) = b at the boundary nodes.

Each boundary facet constrains each of its nodes. A node takes the smallest change of Zσ_h, in
the norm of the error, that meets the constraints of its facets in the sense of least squares.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.indicators.averaging.recovery import Recovery
from meshes.parallel import largest
from meshes.tagged import TaggedMesh
from numerics.boundary import facet_values
from numerics.forms import Expr, compile_expression
from numerics.nodal import Nodes
from numerics.pullback import mapped, values_at
from numerics.quadrature import facet_type, gauss, on_facets
from numerics.spaces import element
from problems.conditions import Condition

# Two facets at an angle α constrain a second direction with the strength tan²(α/2). Below this,
# about 25°, they stand for a smooth curve, where two exact constraints would force τ(z) = 0.
_CORNER = 0.05
# Keeps the metric invertible where the norm hardly sees a direction, as the pressure for λ → ∞.
_SOFTEST = 1e-6


class _Trace(NamedTuple):
    """A datum at the nodes of its facets, with one row per pair of a facet and a node."""

    cells: np.ndarray
    nodes: np.ndarray  # the node's number within the cell
    normals: np.ndarray
    values: np.ndarray  # (pairs, components)
    gradients: np.ndarray  # (pairs, components, dim); only the tangential part has a meaning


def with_boundary_data(recovery: Recovery) -> np.ndarray:
    """Aσ_h at the nodes."""
    nodes, symmetry = recovery.nodes, _symmetry(recovery)
    found = []
    for trace, C, defect in _constraints(recovery):
        # As projectors, the constraints have no unit and equal strength.
        inverse = np.linalg.pinv(C @ symmetry, 1e-10)
        numbers = nodes.of_cells[trace.cells, trace.nodes]
        found.append((trace.cells, numbers, inverse @ C @ symmetry, inverse @ defect[..., None]))
    if not found:
        return recovery.averaged
    cells, numbers, projectors, defects = map(np.concatenate, zip(*found, strict=True))

    # Each pair of a facet and a node acts as a cell with one node. Splitting drops all inner nodes.
    pairs = Nodes(nodes.index_map, numbers[:, None])
    boundary = pairs.split(np.zeros_like(numbers))
    strength = boundary.sum(projectors[:, None])  # (node, component, component)
    defect = boundary.sum(defects[:, None])  # (node, component, 1)
    metric = boundary.sum(_metric(recovery, cells)[:, None])
    change = _smallest_change(strength, defect, symmetry @ np.linalg.inv(metric) @ symmetry)
    return recovery.averaged + pairs.average(change[boundary.of_cells], np.ones(len(cells)))


def _smallest_change(strength: np.ndarray, defect: np.ndarray, W: np.ndarray) -> np.ndarray:
    """The δ with the least δᵀW⁻¹δ that solves strength · δ = defect in the strong directions V.

    δ = W V (Vᵀ W V)⁻¹ Λ⁻¹ Vᵀ defect
    """
    eigenvalues, V = np.linalg.eigh(strength)
    strong = eigenvalues > _CORNER * eigenvalues[:, -1:]  # (node, direction)
    V = np.where(strong[:, None, :], V, 0)
    wanted = V.mT @ defect / np.where(strong, eigenvalues, 1)[..., None]
    # A one on the diagonal for each weak direction keeps the systems regular, and of one size.
    padding = np.where(strong[..., None], 0, np.eye(V.shape[1]))
    return (W @ V @ np.linalg.solve(V.mT @ W @ V + padding, wanted))[..., 0]


def _constraints(recovery: Recovery) -> Iterator[tuple[_Trace, np.ndarray, np.ndarray]]:
    """For each condition, C and the defect b − C Zσ_h."""
    mesh, stress, averaged = recovery.mesh, recovery.stress, recovery.averaged
    size = averaged.shape[1]
    for condition in stress.tractions:
        # (τ n)_i = g_i
        trace, listed = _trace(recovery, condition), list(condition.components)
        C = np.kron(np.eye(size // mesh.dim)[listed], trace.normals[:, None])
        tau = averaged[recovery.nodes.of_cells[trace.cells, trace.nodes]]
        yield trace, C, trace.values[:, listed] - np.einsum("pij,pj->pi", C, tau)
    if not stress.tangential or stress.gradient_of is None:
        return
    tau = ufl.variable(recovery.field(averaged))
    gradient = stress.gradient_of(tau)
    for condition in stress.tangential:
        # (I − n nᵀ)(G(τ) − ∇u_D) = 0, with G linearised at Zσ_h
        trace = _trace(recovery, condition)
        G = _at_nodes(recovery, gradient, trace)  # (pair, dim)
        slope = _at_nodes(recovery, ufl.diff(gradient, tau), trace)  # (pair, dim, dim)
        along = np.eye(mesh.dim) - trace.normals[:, :, None] * trace.normals[:, None]
        C = along @ slope
        defect = np.einsum("pij,pj->pi", along, trace.gradients[:, 0] - G)
        # A degenerate law has no slope at τ = 0.
        usable = np.isfinite(C).all(axis=(1, 2)) & np.isfinite(defect).all(axis=1)
        C[~usable], defect[~usable] = 0, 0
        yield trace, C, defect


def _at_nodes(recovery: Recovery, expression: Expr, trace: _Trace) -> np.ndarray:
    """An expression at the node of each pair, as the pair's cell sees it."""
    points = recovery.lagrange.basix_element.points
    values = values_at(recovery.mesh, expression, points, trace.cells)
    return values[np.arange(len(trace.cells)), trace.nodes]


def _trace(recovery: Recovery, condition: Condition) -> _Trace:
    """Fit polynomials to a datum inside each facet, since it may be singular at a vertex."""
    mesh, lagrange = recovery.mesh, recovery.lagrange.basix_element
    sides = mesh.facets(condition.tags)
    cells, facets = sides.T
    nodes = np.array(lagrange.entity_closure_dofs[mesh.dim - 1])  # (local facet, node)
    points, fit = _facet_fit(mesh, recovery.degree + 1, lagrange.points[nodes])

    size = int(np.prod(condition.value.ufl_shape))
    samples = np.zeros((len(cells), len(points), size))
    if not condition.is_zero:
        samples = facet_values(mesh, condition.value, sides, points).reshape(samples.shape)
    fitted = np.einsum("fdnq,fqc->fncd", fit[facets], samples)  # (facet, node, component, 1 + dim)
    places = lagrange.points[nodes[facets]]  # (facet, node, X)
    gradients = fitted[..., 1:] @ np.linalg.inv(mesh.jacobians_at(cells, places))
    normals = mesh.normals_at(cells, places)[np.arange(len(cells)), :, facets]
    return _Trace(
        cells=cells.repeat(nodes.shape[1]),
        nodes=nodes[facets].ravel(),
        normals=normals.reshape(-1, mesh.dim),
        values=fitted[..., 0].reshape(-1, size),
        gradients=gradients.reshape(-1, size, mesh.dim),
    )


def _facet_fit(mesh: TaggedMesh, degree: int, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The L² projection onto the polynomials of a degree on each facet.

    Returns:
        Points of the reference facet, and the map from values there to the projection's value and
        reference derivatives at the nodes, with shape (facets, 1 + dim, nodes, points).
    """
    rule = gauss(facet_type(mesh.cell), 2 * degree + 2)
    points = on_facets(mesh.cell, rule.points)
    lagrange = element("P", mesh.cell, degree).basix_element
    maps = []
    for facet, dofs in enumerate(lagrange.entity_closure_dofs[mesh.dim - 1]):
        basis = lagrange.tabulate(0, points[facet])[0, :, :, 0][:, dofs]  # (point, dof)
        moments = basis.T * rule.weights
        at_nodes = lagrange.tabulate(1, nodes[facet])[..., 0][..., dofs]  # (1 + dim, node, dof)
        maps.append(at_nodes @ np.linalg.solve(moments @ basis, moments))
    return rule.points, np.array(maps)


def _symmetry(recovery: Recovery) -> np.ndarray:
    """The projector onto symmetric matrices if σ_h is one; otherwise the identity."""
    mesh, tau = recovery.mesh, recovery.averaged
    identity = np.eye(tau.shape[1])
    if recovery.stress.value.ufl_shape != (mesh.dim, mesh.dim):
        return identity
    transposed = np.arange(mesh.dim**2).reshape(mesh.dim, mesh.dim).T.ravel()
    skew = largest(mesh.comm, np.abs(tau - tau[:, transposed]))
    size = largest(mesh.comm, np.abs(tau))
    return (identity + identity[transposed]) / 2 if skew <= 1e-10 * size else identity


def _metric(recovery: Recovery, cells: np.ndarray) -> np.ndarray:
    """The norm's matrix on these cells, by polarisation, scaled to trace one."""
    mesh, shape = recovery.mesh, recovery.stress.value.ufl_shape
    tau = fem.Constant(mesh.domain, np.zeros(shape))
    centre = basix.geometry(mesh.cell).mean(axis=0, keepdims=True)
    compiled = compile_expression(mapped(mesh, recovery.stress.density(tau)), centre)

    def density(direction: np.ndarray) -> np.ndarray:
        tau.value = direction.reshape(shape)
        return compiled.eval(mesh.domain, cells).ravel()

    units = np.eye(tau.value.size)
    metric = np.empty((len(cells), *units.shape))
    for i, j in itertools.combinations_with_replacement(range(len(units)), 2):
        product = density(units[i] + units[j]) - density(units[i] - units[j])
        metric[:, i, j] = metric[:, j, i] = product
    with np.errstate(all="ignore"):
        metric /= np.trace(metric, axis1=1, axis2=2)[:, None, None]
    return np.where(np.isfinite(metric), metric, 0) + _SOFTEST * units
