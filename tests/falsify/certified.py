"""A case for `certify`: a DOLFINx mesh, the data as UFL, and a function that solves nothing."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from estimators import certify
from falsify.formulas import Formula
from falsify.polynomials import Polynomials
from falsify.problem import each
from falsify.product import Claim, Reading

_UFL = {
    **{name: getattr(ufl, name) for name in ("sin", "cos", "exp", "tanh", "erf", "sign", "atan2")},
    **{"log": ufl.ln, "abs": abs, "min": ufl.min_value, "max": ufl.max_value},
    "": lambda inner: inner,
    "hypot": lambda *parts: ufl.sqrt(sum(part**2 for part in parts)),
    "where": lambda left, right, *branches: ufl.conditional(ufl.lt(left, right), *branches),
}


def run_certify(comm, case):
    """Yield the one reading of a case with a guess."""
    problem = case.problem
    domain, tags = mesh_of(comm, problem.box)
    library = _UFL | {"number": lambda value: fem.Constant(domain, float(value))}
    x, converted = list(ufl.SpatialCoordinate(domain)), {}

    def symbolic(formula):
        if formula not in converted:
            converted[formula] = float(formula(())) if formula.is_number else formula(x, library)
        return converted[formula]

    elastic = problem.equation == "lame"
    data = (_elastic_data if elastic else _diffusion_data)(case, domain, symbolic)
    u_h = _guess(domain, problem, case.guess)
    result = certify(u_h, facet_tags=tags, **data)
    claims = [Claim("certify", result.upper), Claim("certify lower", result.lower, True)]
    yield Reading(claims, Polynomials.of(u_h))


def _elastic_data(case, domain, symbolic):
    problem, data = case.problem, {"model": case.problem.model}
    for key in ("dirichlet", "neumann", "pressure"):
        data[key] = {side + 1: datum for side, datum in getattr(problem, key).items()}
    data |= {"source": problem.source, "young": problem.young, "poisson": problem.poisson}
    if problem.by_region:
        data |= {key: _interpolant(domain, ("DG", 0), data[key]) for key in ("young", "poisson")}
    return each(lambda datum: symbolic(datum) if isinstance(datum, Formula) else datum, data)


def _diffusion_data(case, domain, symbolic):
    problem = case.problem
    data = each(symbolic, problem.coefficients())
    if problem.tensor is not None:
        is_constant = problem.k.is_number
        data["diffusion"] = (np.array if is_constant else ufl.as_matrix)(data["diffusion"])
    elif "k_regions" in case.labels and "k_half_smooth" not in case.labels:
        data["diffusion"] = _interpolant(domain, ("DG", 0), problem.k)
    if "d_regions" in case.labels:
        data["reaction"] = _interpolant(domain, ("DG", 0), problem.d)
    for key, sides in (("dirichlet", problem.dirichlet), ("neumann", problem.neumann)):
        data[key] = {side + 1: symbolic(datum) for side, datum in sides.items()} or None
    for index, key in enumerate(("robin", "ambient")):
        data[key] = {side + 1: symbolic(pair[index]) for side, pair in problem.robin.items()}
    default = problem.default_dirichlet
    if default is not None and all(datum is default for datum in problem.dirichlet.values()):
        data["dirichlet"] = symbolic(default)
    return data


def mesh_of(comm, box):
    """The box as a DOLFINx mesh of its order, and the tags of its sides."""
    points, cells, _ = box.mesh
    shape = "quadrilateral" if box.has_quads else ("triangle", "tetrahedron")[box.dim - 2]
    cells = np.ascontiguousarray(cells[:, [0, 1, 3, 2]] if box.has_quads else cells)
    own = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", shape, 1, shape=(box.dim,))
    if box.is_curved:
        element, points, cells = _of_higher_order(box, shape)
    domain = mesh.create_mesh(comm, cells[own], ufl.Mesh(element), points[own])
    domain.topology.create_connectivity(box.dim - 1, box.dim)
    facets = mesh.exterior_facet_indices(domain.topology)
    nodes = mesh.entities_to_geometry(domain, box.dim - 1, facets)[:, : box.dim]
    sides = box.sides_of(box.flattened(domain.geometry.x[nodes, : box.dim]).mean(axis=1))
    return domain, mesh.meshtags(domain, box.dim - 1, facets, (sides + 1).astype(np.int32))


def _of_higher_order(box, shape):
    """The element, the points and the cells of a curved box, with equal spacing or without."""
    variants = basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped
    even, element = (
        basix.ufl.element("Lagrange", shape, box.order, variant, shape=(box.dim,))
        for variant in (variants[0], variants[box.seed % 2])
    )
    steps = np.rint(box.order * even.basix_element.points).astype(int)
    cells = box.nodes_of(box.mesh[1], np.column_stack([box.order - steps.sum(axis=1), steps]))
    points = np.empty_like(box.nodes)
    points[cells] = box.warp.of_reference(box.corners, element.basix_element.points)
    return element, points, cells


def _interpolant(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    with np.errstate(all="ignore"):
        function.interpolate(lambda x: formula(x[: domain.topology.dim]) + 0 * x[0])
    return function


def _guess(domain, problem, guess):
    box, element = problem.box, guess.element
    is_vector = isinstance(problem.u, list)
    element += ((box.dim,),) * is_vector

    def solution(x):
        x = box.clamped(x)
        return np.array([u(x) + 0 * x[0] for u in problem.u]) if is_vector else problem.u(x)

    u_h = _interpolant(domain, element, solution)
    size = max(domain.comm.allgather(np.abs(u_h.x.array).max(initial=0)))
    # The noise depends on the place alone, and so not on the ranks.
    phase = box.linear([977, 613, 389][: box.dim], 0.3)
    shifts = np.arange(box.dim)[:, None] if is_vector else 0
    noise = _interpolant(domain, element, lambda x: np.sin(phase(x) + shifts))
    u_h.x.array[:] = guess.share * u_h.x.array + guess.noise * size * noise.x.array
    return u_h
