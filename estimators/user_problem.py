"""A diffusion problem from a user's own DOLFINx mesh, tags and data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from meshes.user_meshes import with_numbered_groups
from problems.equations.poisson import Diffusion
from problems.fields import Field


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
    return lambda x: datum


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
