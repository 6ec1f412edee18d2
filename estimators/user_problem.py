"""A diffusion problem from a user's own DOLFINx mesh, tags and data."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from estimators.reconstruct.boundary_values import nodal_values
from meshes.errors import InputError, unknown
from meshes.parallel import anywhere, largest
from meshes.tagged import TaggedMesh
from meshes.user_meshes import with_numbered_groups
from numerics.forms import Expr, evaluate
from numerics.spaces import element, space
from problems.continuity import dirichlet_jump
from problems.equations.poisson import Diffusion
from problems.fields import Field, is_constant


def user_problem(
    domain: Mesh,
    facet_tags: MeshTags | None,
    *,
    source: Any,
    diffusion: Any,
    reaction: Any,
    dirichlet: Any,
    neumann: Any,
) -> Diffusion:
    """The checked problem; see `certify` for the arguments. Collective."""
    mesh = with_numbered_groups(domain, None, facet_tags)
    if all(given is not None and not isinstance(given, Mapping) for given in (dirichlet, neumann)):
        raise InputError("Give 'dirichlet' or 'neumann' by tag: both would cover all the boundary.")
    problem = Diffusion(
        mesh=mesh,
        source=_field(source, "source", mesh),
        diffusion=_field(diffusion, "diffusion", mesh),
        reaction=_field(reaction, "reaction", mesh),
        dirichlet=_conditions(dirichlet, neumann, "dirichlet", mesh),
        neumann=_conditions(neumann, dirichlet, "neumann", mesh),
    )
    if both := problem.dirichlet.keys() & problem.neumann.keys():
        number = next(name for name, tags in mesh.features.boundary_names.items() if both & {*tags})
        raise InputError(f"The facet tag {number} has both Dirichlet and Neumann data.")
    problem.check()
    _check_continuity(problem)
    return problem


def _field(datum: Any, key: str, mesh: TaggedMesh) -> Field:
    if not isinstance(datum, ufl.core.expr.Expr):
        if np.iscomplexobj(datum):
            raise InputError(f"Complex scalars are not supported, but '{key}' is complex.")
        if np.asarray(datum).dtype.kind not in "iuf":
            raise InputError(f"'{key}' must be a number, a Constant, a Function or UFL.")
        return np.asarray(datum, float)
    if isinstance(datum, fem.Constant):
        return _field(datum.value, key, mesh)
    if set(ufl.domain.extract_domains(datum)) - {mesh.domain.ufl_domain()}:
        raise InputError(f"'{key}' lives on another mesh than u_h.")
    for node in traverse_unique_terminals(datum):
        is_complex = np.issubdtype(getattr(node, "dtype", float), np.complexfloating)
        if is_complex or isinstance(node, ufl.classes.ComplexValue):
            raise InputError(f"Complex scalars are not supported, but '{key}' is complex.")
    if _is_formula(datum):
        return functools.partial(_formula_at, datum)
    return lambda x: datum


def _is_formula(datum: Expr) -> bool:
    """Whether an expression is made of the coordinates and numbers alone."""
    allowed = ufl.SpatialCoordinate, fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex
    return all(isinstance(node, allowed) for node in traverse_unique_terminals(datum))


def _formula_at(formula: Expr, x: ufl.SpatialCoordinate) -> Expr:
    """The formula on the mesh of x."""
    domain, moved = ufl.domain.extract_unique_domain(x), {}
    for node in traverse_unique_terminals(formula):
        if isinstance(node, ufl.SpatialCoordinate):
            moved[node] = x
        elif isinstance(node, fem.Constant):
            moved[node] = fem.Constant(domain, node.value)
    return ufl.replace(formula, moved)


def _check_continuity(problem: Diffusion) -> None:
    """Refuse Dirichlet data that jump: formulas anywhere, functions between facets."""
    mesh = problem.mesh
    formulas = {
        tag: datum
        for tag, datum in problem.dirichlet.items()
        if is_constant(datum) or isinstance(datum, functools.partial)
    }
    if jump := dirichlet_jump(replace(problem, dirichlet=formulas)):
        raise InputError(f"No bound exists: {jump}.")
    if len(formulas) == len(problem.dirichlet):
        return
    V = space(mesh, element("P", mesh.cell, 3))
    conditions = problem.dirichlet_data(mesh)
    shared = nodal_values(mesh, V, conditions)[0].x.array
    negligible = 1e-9 * largest(mesh.comm, np.abs(shared))
    for condition in conditions:
        cells, facets = mesh.facets(condition.tags).T
        own = evaluate(mesh.domain, condition.value, V.element.interpolation_points, cells)
        nodes = np.array(V.ufl_element().entity_closure_dofs[mesh.dim - 1])[facets]
        jumps = np.take_along_axis(own - shared[V.dofmap.list[cells]], nodes, axis=1)
        if anywhere(mesh.comm, np.abs(jumps) > negligible):
            raise InputError("No bound exists: the Dirichlet data jump between two facets.")


def _conditions(given: Any, others: Any, key: str, mesh: TaggedMesh) -> dict[int, Field]:
    if given is None:
        return {}
    ours = {
        int(number): tags[0]
        for number, tags in mesh.features.boundary_names.items()
        if tags[0] in mesh.boundary_tags
    }
    if not isinstance(given, Mapping):
        taken = {ours.get(number) for number in others or {}}
        rest = [tag for tag in mesh.boundary_tags if tag not in taken]
        return dict.fromkeys(rest, _field(given, key, mesh))
    for number in given:
        if number not in ours:
            raise unknown(f"boundary tag in '{key}'", number, ours)
    return {ours[number]: _field(datum, key, mesh) for number, datum in given.items()}
