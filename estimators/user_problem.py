"""A problem from a user's own DOLFINx mesh, tags and data."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from meshes.user_meshes import with_numbered_groups
from numerics.forms import Expr
from numerics.spaces import on_domain
from problems.equations.lame import Elasticity
from problems.equations.poisson import Diffusion
from problems.fields import Field, is_constant, on_mesh
from problems.materials import require_elastic


def diffusion_problem(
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
    field = functools.partial(_field, domain, mesh)
    conditions = functools.partial(_conditions, field, mesh)
    held = conditions(dirichlet, _listed(dirichlet, neumann=neumann, robin=robin), "dirichlet")
    fixed = dirichlet if isinstance(dirichlet, Mapping) else ()
    h = conditions(robin, fixed, "robin")
    outside = conditions(ambient, (), "ambient")
    if h and not isinstance(ambient, Mapping):
        outside = {tag: datum for tag, datum in outside.items() if tag in h}
    problem = Diffusion(
        mesh=mesh,
        source=field(source, "source"),
        diffusion=field(diffusion, "diffusion"),
        reaction=field(reaction, "reaction"),
        dirichlet=held,
        neumann=conditions(neumann, fixed, "neumann"),
        robin=h,
        ambient=outside,
    )
    _refuse_both(mesh, held, Neumann=problem.neumann, Robin=problem.robin)
    problem.check()
    return problem


def elasticity_problem(
    domain: Mesh,
    facet_tags: MeshTags | None,
    *,
    source: Any,
    young: Any,
    poisson: Any,
    model: str | None,
    dirichlet: Any,
    neumann: Any,
    pressure: Any,
) -> Elasticity:
    """The same for elasticity."""
    mesh = with_numbered_groups(domain, None, facet_tags)
    if not mesh.is_simplex:
        raise InputError("The bounds for elasticity need triangles or tetrahedra.")
    scalar, vector = (functools.partial(field, domain, mesh) for field in (_field, _vector_field))
    listed = _listed(dirichlet, neumann=neumann, pressure=pressure)
    held = _conditions(vector, mesh, dirichlet, listed, "dirichlet")
    # One traction for all the rest also acts on the components that rollers leave free.
    by_tag = dirichlet.items() if isinstance(dirichlet, Mapping) else ()
    fixed = [number for number, datum in by_tag if not _is_roller(datum)]
    lam, mu = _moduli(mesh, scalar(young, "young"), scalar(poisson, "poisson"), model)
    problem = Elasticity(
        mesh=mesh,
        source=vector(source, "source"),
        lam=lam,
        mu=mu,
        model=model,
        dirichlet=held,
        neumann=_conditions(vector, mesh, neumann, fixed, "neumann"),
        boundary_pressure=_conditions(scalar, mesh, pressure, fixed, "pressure"),
    )
    clamped = [tag for tag, datum in held.items() if not _is_roller(datum)]
    _refuse_both(mesh, clamped, Neumann=problem.neumann, pressure=problem.boundary_pressure)
    problem.check()
    return problem


def _moduli(
    mesh: TaggedMesh, young: Field, poisson: Field, model: str | None
) -> tuple[Field, Field]:
    """λ and μ of the law on the mesh."""
    require_elastic(young, poisson, mesh, is_plane_stress := model == "plane_stress")
    are_numbers = is_constant(young) and is_constant(poisson)
    E, nu = (
        np.asarray(own).item() if are_numbers else on_mesh(own, mesh) for own in (young, poisson)
    )
    lam, mu = E * nu / ((1 + nu) * (1 - (1 if is_plane_stress else 2) * nu)), E / (2 * (1 + nu))
    return (lam, mu) if are_numbers else (lambda x: lam, lambda x: mu)


def _listed(dirichlet: Any, **natural: Any) -> list[int]:
    """The tags that other conditions take from a single Dirichlet datum."""
    for key, given in natural.items():
        if all(each is not None and not isinstance(each, Mapping) for each in (dirichlet, given)):
            raise InputError(
                f"Give 'dirichlet' or '{key}' by tag: both would cover all the boundary."
            )
    return [number for given in natural.values() if isinstance(given, Mapping) for number in given]


def _refuse_both(mesh: TaggedMesh, held: Iterable[int], **natural: Mapping[int, Any]) -> None:
    for kind, data in natural.items():
        if both := data.keys() & held:
            names = mesh.features.boundary_names
            number = next(name for name, tags in names.items() if both & {*tags})
            raise InputError(f"The facet tag {number} has both Dirichlet and {kind} data.")


def _is_free(component: Any) -> bool:
    return component is None or (isinstance(component, str) and component == "free")


def _is_roller(datum: Any) -> bool:
    return isinstance(datum, list | tuple) and any(map(_is_free, datum))


def _vector_field(domain: Mesh, mesh: TaggedMesh, datum: Any, key: str) -> Field:
    """A vector, or a list of its components. In Dirichlet data, those may be free."""
    if not isinstance(datum, list | tuple):
        return _field(domain, mesh, datum, key)
    if len(datum) != mesh.dim:
        raise InputError(f"'{key}' must have {mesh.dim} components, not {len(datum)}.")

    def component(given: Any) -> Any:
        if key == "dirichlet" and _is_free(given):
            return None
        found = _field(domain, mesh, given, key)
        if on_mesh(found, mesh).ufl_shape:
            raise InputError(f"The components of '{key}' must be scalars.")
        return np.asarray(found).item() if is_constant(found) else found

    return tuple(map(component, datum))


def _field(domain: Mesh, mesh: TaggedMesh, datum: Any, key: str) -> Field:
    if not isinstance(datum, ufl.core.expr.Expr):
        if np.iscomplexobj(datum):
            raise InputError(f"Complex scalars are not supported, but '{key}' is complex.")
        if np.asarray(datum).dtype.kind not in "iuf":
            raise InputError(f"'{key}' must be a number, a Constant, a Function or UFL.")
        return np.asarray(datum, float)
    if isinstance(datum, fem.Constant):
        return _field(domain, mesh, datum.value, key)
    if set(ufl.domain.extract_domains(datum)) - {domain.ufl_domain()}:
        raise InputError(f"'{key}' lives on another mesh than u_h.")
    for node in traverse_unique_terminals(datum):
        is_complex = np.issubdtype(getattr(node, "dtype", float), np.complexfloating)
        if is_complex or isinstance(node, ufl.classes.ComplexValue):
            raise InputError(f"Complex scalars are not supported, but '{key}' is complex.")
    moved = datum if mesh.domain is domain else _on_straight_mesh(datum, key, mesh)
    return lambda x: moved


def _on_straight_mesh(datum: Expr, key: str, mesh: TaggedMesh) -> Expr:
    """A datum on the user's mesh of higher order, as the same datum on `mesh`."""

    def moved(node: Any) -> Expr:
        if isinstance(node, fem.Function):
            return on_domain(node, mesh.domain)
        if isinstance(node, fem.Constant):
            return fem.Constant(mesh.domain, node.value)
        if isinstance(node, ufl.SpatialCoordinate | ufl.classes.FacetNormal):
            return type(node)(mesh.domain)
        raise InputError(f"On a mesh of higher order, '{key}' must not use {type(node).__name__}.")

    terminals = traverse_unique_terminals(datum)
    return ufl.replace(datum, {node: moved(node) for node in terminals if node.ufl_domains()})


def _conditions(
    field: Callable[[Any, str], Field],
    mesh: TaggedMesh,
    given: Any,
    others: Iterable[int],
    key: str,
) -> dict[int, Field]:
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
        return dict.fromkeys(rest, field(given, key))
    for number in given:
        if number not in ours:
            raise unknown(f"boundary tag in '{key}'", number, ours)
    return {ours[number]: field(datum, key) for number, datum in given.items()}
