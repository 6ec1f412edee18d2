"""A diffusion problem from a user's own DOLFINx mesh, tags and data."""

from collections.abc import Iterable, Mapping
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
    robin: Any = None,
    ambient: Any = None,
) -> Diffusion:
    """The checked problem; see `certify` for the arguments. Collective."""
    mesh = with_numbered_groups(domain, None, facet_tags)
    natural = {"neumann": neumann, "robin": robin}
    for key, given in natural.items():
        if all(each is not None and not isinstance(each, Mapping) for each in (dirichlet, given)):
            raise InputError(
                f"Give 'dirichlet' or '{key}' by tag: both would cover all the boundary."
            )
    listed = [
        number for given in natural.values() if isinstance(given, Mapping) for number in given
    ]
    held = _conditions(dirichlet, listed, "dirichlet", mesh)
    fixed = dirichlet if isinstance(dirichlet, Mapping) else ()
    h = _conditions(robin, fixed, "robin", mesh)
    outside = _conditions(ambient, (), "ambient", mesh)
    if h and not isinstance(ambient, Mapping):
        outside = {tag: datum for tag, datum in outside.items() if tag in h}
    problem = Diffusion(
        mesh=mesh,
        source=_field(source, "source", mesh),
        diffusion=_field(diffusion, "diffusion", mesh),
        reaction=_field(reaction, "reaction", mesh),
        dirichlet=held,
        neumann=_conditions(neumann, fixed, "neumann", mesh),
        robin=h,
        ambient=outside,
    )
    for kind, data in (("Neumann", problem.neumann), ("Robin", problem.robin)):
        if both := held.keys() & data.keys():
            names = mesh.features.boundary_names
            number = next(name for name, tags in names.items() if both & {*tags})
            raise InputError(f"The facet tag {number} has both Dirichlet and {kind} data.")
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


def _conditions(given: Any, others: Iterable[int], key: str, mesh: TaggedMesh) -> dict[int, Field]:
    if given is None:
        return {}
    ours = {
        int(number): tags[0]
        for number, tags in mesh.features.boundary_names.items()
        if tags[0] in mesh.boundary_tags
    }
    if not isinstance(given, Mapping):
        taken = {ours.get(number) for number in others}
        rest = [tag for tag in mesh.boundary_tags if tag not in taken]
        return dict.fromkeys(rest, _field(given, key, mesh))
    for number in given:
        if number not in ours:
            raise unknown(f"boundary tag in '{key}'", number, ours)
    return {ours[number]: _field(datum, key, mesh) for number, datum in given.items()}
