"""The adjoint problem of each kind of quantity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.elasticity import ElasticityData
from estimators.approximations.elasticity_material import Material
from estimators.quantities.answer import NoInterval
from estimators.quantities.integrals import Representation, unfit_trace
from meshes.tagged import TaggedMesh
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.conditions import Condition
from problems.equations.lame import Elasticity, hooke
from problems.fields import Datum, Field, Formula, PerRegion, is_constant, is_zero, on_mesh
from problems.quantities import Quantity


@dataclass(frozen=True, kw_only=True)
class Adjoint(Elasticity):
    """The material and the supports of another problem. Its load may have a term (w CP, ε(v)).

    Attributes:
        weight: w.
        component: (i, j), with P = sym(e_i ⊗ e_j). Across the plane, CP = λI.
    """

    weight: Field = 0.0
    component: tuple[int, ...] = (0, 0)

    @classmethod
    def without_load(cls, primal: Elasticity) -> "Adjoint":
        supports = {
            tag: _vector(primal, dict.fromkeys(support.components, 0.0), otherwise=None)
            for support in primal.dirichlet_data(primal.mesh)
            for tag in support.tags
        }
        return cls(mesh=primal.mesh, lam=primal.lam, mu=primal.mu, dirichlet=supports)

    @property
    def is_loaded(self) -> bool:
        on_boundary = [*self.dirichlet.values(), *self.neumann.values()]
        return not all(map(is_zero, [self.source, self.weight, *on_boundary]))

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """They are those of the other problem."""


@dataclass(frozen=True)
class AdjointData(ElasticityData):
    """An adjoint's data, on the mesh of `primal`."""

    problem: Adjoint
    primal: ElasticityData = field(kw_only=True)

    @cached_property
    def material(self) -> Material:
        return self.primal.material.shared_with(self)

    @cached_property
    def mu(self) -> fem.Function:
        return self.primal.mu

    @cached_property
    def bulk(self) -> fem.Function:
        return self.primal.bulk

    @cached_property
    def mu_cells(self) -> np.ndarray:
        return self.primal.mu_cells

    @cached_property
    def prestress(self) -> Expr | None:
        """w CP."""
        problem, mesh, material = self.problem, self.mesh, self.material
        if is_zero(problem.weight):
            return None
        weight = on_mesh(problem.weight, mesh)
        if mesh.dim in problem.component:
            return weight * material.lam * ufl.Identity(mesh.dim)
        P = np.outer(*np.eye(mesh.dim)[list(problem.component)])
        return weight * hooke(fem.Constant(mesh.domain, (P + P.T) / 2), material.lam, material.mu)

    @property
    def has_polynomial_prestress(self) -> bool:
        return self.material.has_numbers and is_constant(self.problem.weight)


def represented(
    data: ElasticityData, quantity: Quantity, weight: Field
) -> Representation[Adjoint] | NoInterval:
    """A quantity's integral with a weight. Collective."""
    problem, adjoint = data.problem, Adjoint.without_load(data.problem)
    output, component, _ = problem.scalar_fields(data.mesh.dim)[quantity.field]
    if output == "von_mises":
        return NoInterval("the von Mises stress is not linear in u, so it has no adjoint")
    if quantity.boundary:
        if output == "stress":
            return NoInterval(
                "the energy does not control the stress along a boundary; 'force' has one"
            )
        represent = _displacement if output == "u" else _force
        return represent(data, adjoint, set(quantity.boundary), component[0], weight)

    def inside(value: object) -> PerRegion:
        return PerRegion(
            {tag: value if tag in quantity.regions else 0.0 for tag in data.mesh.region_tags}
        )

    if output == "u":
        source = inside(_vector(problem, {component[0]: weight}))
        return Representation(replace(adjoint, source=source), [])
    if data.mesh.dim in component and problem.model == "plane_stress":
        return Representation(adjoint, [])
    return Representation(replace(adjoint, weight=inside(weight), component=component), [])


def _displacement(
    data: ElasticityData, adjoint: Adjoint, tags: set[int], axis: int, weight: Field
) -> Representation[Adjoint]:
    """(w, u_i)_Γ, which is known where u_i is prescribed."""
    traction = _vector(data.problem, {axis: weight})
    neumann = dict.fromkeys(tags - _held(data, axis), traction)
    known = _known(data, data.dirichlet, tags, axis, weight)
    return Representation(replace(adjoint, neumann=neumann), known)


def _force(
    data: ElasticityData, adjoint: Adjoint, tags: set[int], axis: int, weight: Field
) -> Representation[Adjoint] | NoInterval:
    """(w, σn·e_i)_Γ. It is known where u_i is free; elsewhere the adjoint has the trace −w e_i."""
    w, supports = on_mesh(weight, data.mesh), dict(adjoint.dirichlet)
    pulling = -cast(float, weight) if is_constant(weight) else lambda x: -cast(Formula, weight)(x)
    for support in data.dirichlet:
        if axis in support.components:
            values = dict.fromkeys(support.components, 0.0) | {axis: pulling}
            datum = _vector(data.problem, values, otherwise=None)
            supports |= dict.fromkeys(tags.intersection(support.tags), datum)
    adjoint = replace(adjoint, dirichlet=supports)
    if tags & _held(data, axis) and (reason := unfit_trace(adjoint, w)):
        return reason
    return Representation(adjoint, _known(data, data.neumann, tags, axis, weight))


def _known(
    data: ElasticityData, conditions: Sequence[Condition], tags: set[int], axis: int, weight: Field
) -> list[tuple[Pieces, Expr]]:
    """w times the component of the data, where they give it."""
    return [
        (Pieces.of_boundary(data.mesh, shared), on_mesh(weight, data.mesh) * condition.value[axis])
        for condition in conditions
        if (shared := tags.intersection(condition.tags))
        and axis in condition.components
        and not condition.is_zero
    ]


def _held(data: ElasticityData, axis: int) -> set[int]:
    return {tag for support in data.dirichlet if axis in support.components for tag in support.tags}


def _vector(
    problem: Elasticity, entries: Mapping[int, Any], otherwise: float | None = 0.0
) -> Datum:
    return tuple(entries.get(axis, otherwise) for axis in range(problem.mesh.dim))
