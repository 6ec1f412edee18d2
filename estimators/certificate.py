"""Two-sided bounds on the error of any DOLFINx solution of diffusion or elasticity."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from estimators.assumptions import flaw
from estimators.bounds.diffusion.any_function import both_bounds as diffusion_bounds
from estimators.bounds.elasticity.any_function import both_bounds as elastic_bounds
from estimators.user_problem import diffusion_problem, elasticity_problem
from meshes.errors import InputError
from meshes.parallel import anywhere
from numerics.spaces import on_domain


@dataclass(frozen=True)
class Certificate:
    """lower ≤ (‖K^½∇(u − u_h)‖² + ‖d^½(u − u_h)‖²)^½ ≤ upper, with ∇ taken cell by cell.

    With convection, the norm also holds ‖h^½(u − u_h)‖² on that boundary. For elasticity it is
    ‖C^½ε(u − u_h)‖.

    Attributes:
        upper: The upper bound.
        lower: The lower bound.
        indicators: Each cell's share η_T of the upper bound, as a DG0 function.
        parts: The norms of the upper bound's contributions. For diffusion, `algebraic` is the
            share of the error that a Galerkin solve in P1 would remove.
        notices: Where the bounds hold only up to quadrature, and advice on the data.
    """

    upper: float
    lower: float
    indicators: fem.Function
    parts: Mapping[str, float]
    notices: tuple[str, ...] = ()


def certify(
    u_h: fem.Function,
    *,
    source: Any = 0.0,
    diffusion: Any = 1.0,
    reaction: Any = 0.0,
    dirichlet: Any = None,
    neumann: Any = None,
    robin: Any = None,
    ambient: Any = None,
    facet_tags: MeshTags | None = None,
    young: Any = None,
    poisson: Any = None,
    model: str | None = None,
    pressure: Any = None,
) -> Certificate:
    """Enclose the error of u_h for −div(K∇u) + d u = f, or for −div Cε(u) = f. Collective.

    Data are numbers, `Constant`s, `Function`s or UFL expressions. A vector may also be a list of
    those, in which Dirichlet data leave a component free with None or "free".

    Args:
        u_h: Any Lagrange, Crouzeix–Raviart or DG function; it need solve nothing.
        source: f.
        diffusion: K, a scalar or a symmetric matrix.
        reaction: d ≥ 0.
        dirichlet: u_D by facet tag, or one datum for all that `neumann` and `robin` do not list.
        neumann: K∇u·n or σn, by facet tag or one datum for all the rest; zero by default.
        robin: h ≥ 0 in K∇u·n + h (u − ambient) = neumann, by facet tag, or one datum for all that
            `dirichlet` does not list.
        ambient: By facet tag, or one datum for all of `robin`; zero by default.
        facet_tags: The tags of the boundary facets.
        young: E. With `poisson`, it chooses elasticity, and u_h is a vector.
        poisson: ν.
        model: In 2D, "plane_strain", which is the default, or "plane_stress".
        pressure: The P of a further traction −P n, given like `neumann`.

    Raises:
        ValueError: For input that no bound covers, with the cause.
    """
    is_elastic = young is not None or poisson is not None
    _check_function(u_h, is_elastic)
    domain = u_h.function_space.mesh
    shared = {"source": source, "dirichlet": dirichlet, "neumann": neumann}
    of_diffusion = {
        "diffusion": diffusion,
        "reaction": reaction,
        "robin": robin,
        "ambient": ambient,
    }
    of_elasticity = {"young": young, "poisson": poisson, "model": model, "pressure": pressure}
    problem: Any
    if is_elastic:
        if young is None or poisson is None:
            raise InputError("Give both 'young' and 'poisson'.")
        _refuse_given(of_diffusion, "diffusion, but 'young' and 'poisson' choose elasticity")
        problem = elasticity_problem(domain, facet_tags, **shared, **of_elasticity)
    else:
        _refuse_given(of_elasticity, "elasticity, which needs 'young' and 'poisson'")
        problem = diffusion_problem(domain, facet_tags, **shared, **of_diffusion)
    if reason := flaw(problem):
        raise InputError(f"No bound exists: {reason}.")

    u = on_domain(u_h.copy(), problem.mesh.domain)
    u.x.scatter_forward()
    if anywhere(domain.comm, ~np.isfinite(u.x.array)):
        raise InputError("u_h has values that are not finite.")
    estimate, lower = (elastic_bounds if is_elastic else diffusion_bounds)(problem, u)
    if not estimate.guaranteed:
        raise InputError(f"No bound exists: {estimate.caveat}.")
    indicators = on_domain(estimate.indicators, domain)
    return Certificate(estimate.value, lower, indicators, estimate.parts, estimate.notices)


def _refuse_given(arguments: Mapping[str, Any], owner: str) -> None:
    """Those of the other equation must have their defaults."""
    for key, given in arguments.items():
        default = inspect.signature(certify).parameters[key].default
        if not (given is default or (isinstance(given, int | float) and given == default)):
            raise InputError(f"'{key}' belongs to {owner}.")


def _check_function(u_h: fem.Function, is_elastic: bool) -> None:
    if not isinstance(u_h, fem.Function):
        raise InputError(f"u_h must be a dolfinx.fem.Function, not {type(u_h).__name__}.")
    if u_h.x.array.dtype != np.float64:
        raise InputError(
            f"Complex and single-precision scalars are not supported; u_h has {u_h.x.array.dtype}."
        )
    used = u_h.ufl_element()
    dim = u_h.function_space.mesh.topology.dim
    shape = (dim,) if is_elastic else ()
    if used.is_mixed or u_h.ufl_shape != shape or u_h.function_space.component():
        wanted = "a scalar function, unless 'young' and 'poisson' are given"
        if is_elastic:
            wanted = f"a vector of length {dim} for elasticity"
        raise InputError(f"u_h must be {wanted}. Collapse it if it is a sub-function.")
    is_standard = used.polyset_type == basix.PolysetType.standard and used.pullback.is_identity
    if used.is_quadrature or not is_standard:
        raise InputError("u_h must be a polynomial on each cell: Lagrange, Crouzeix–Raviart or DG.")
