"""The value of u at a point x₀, from Green's function G and a cut-off χ. With Φ = χG,

    u(x₀) = ℓ(Φ) + (K∇G·∇χ − dΦ, u) − (K G∇χ, ∇u) − (hΦ, u)_Γ_R − (χ K∇G·n, u)_Γ.

χ is continuous and of degree 1 on the mesh, and 1 on the cells that hold x₀. G is held constant
within a tiny radius ε, so that all data can be enclosed. What that leaves out is bounded.
On a curved mesh, all of this holds on the curved cells, and `AdjointData` pulls it back.
The last term vanishes unless x₀ is on a curved boundary.
"""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.quantities.adjoint import Adjoint
from estimators.bounds.diffusion.quantities.cones import Cones, cones, lies_on
from estimators.bounds.diffusion.quantities.integrals import natural_loads
from estimators.bounds.diffusion.quantities.rim import turning
from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.integrals import Representation
from meshes.location import Location, facet_depths, locate, resolution
from meshes.parallel import anywhere, largest
from meshes.tagged import TaggedMesh
from numerics import pullback, reference
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.spaces import cellwise, from_rows
from problems.continuity import rounding_level
from problems.fields import is_zero

# ε as a share of the star's size, by the dimension. What it leaves out is O(ε²) in 2D and, with
# reaction, O(√ε) in 3D; but there a smaller ε needs more leaves than a level may make.
_CAP = {2: 1e-24, 3: 1e-3}
_MOST_ROUNDING = 1e-3


def represent_point(
    data: DiffusionData, point: np.ndarray, energy_norms: np.ndarray, error: float
) -> Representation | Interval | NoInterval:
    """Collective. On each owned cell, |||u|||_T ≤ `energy_norms` + `error`."""
    mesh, problem, star = data.mesh.physical, data.problem, locate(data.mesh, point)
    if anywhere(mesh.comm, lies_on(mesh, star, tuple(problem.dirichlet))):
        return _dirichlet_value(data, star)
    if mesh.dim == 3 and anywhere(mesh.comm, lies_on(mesh, star, problem.robin_tags)):
        return NoInterval("on a face with convection, the load of its adjoint is not in L²")
    found = cones(problem, mesh, point)
    if isinstance(found, NoInterval):
        return found
    if not found.has_room:
        return NoInterval("the cells at the point still reach a boundary or an interface nearby")

    depths = facet_depths(mesh, star.cells, point)[~star.on_facets]
    stretch = float(np.sqrt(np.linalg.eigvalsh(found.metric)[-1]))
    epsilon = _CAP[mesh.dim] / (stretch * largest(mesh.comm, 1 / depths))
    if mesh.curving:  # the depths are those of the straight cells
        _, cofactor, det = pullback.deformation(mesh)
        entries = _greatest(Pieces.of_cells(mesh.pulled_back, star.cells), cofactor / det)
        epsilon /= mesh.dim * largest(mesh.comm, entries)
        if not epsilon > 0:
            return NoInterval("the cells at the point are still too strongly curved")
    doubts = _left_out(data, found, epsilon, stretch, energy_norms[star.cells] + error)
    if anywhere(mesh.comm, ~np.isfinite(doubts)):
        return NoInterval("the data have no finite range at the point")
    # Rounding in x₀ and in the curve changes G's flux through the facets beside the star.
    share = resolution(mesh) * largest(mesh.comm, 1 / depths) if found.is_on_curve else 0.0
    if share > _MOST_ROUNDING:
        return NoInterval("on the curved boundary, rounding hides its distance from a vertex")
    representation = _by_green(data, point, found, epsilon)
    return representation._replace(doubts=doubts, relative_doubt=share / (1 - share))


def _by_green(data: DiffusionData, point: np.ndarray, found: Cones, eps: float) -> Representation:
    mesh, problem = data.mesh.physical, data.problem
    inner = found.plateau(mesh.comm)
    nodal = np.clip((found.radius - found.distances) / (found.radius - inner), 0, 1)
    chi = from_rows(mesh, reference.lagrange(mesh.cell, 1, broken=True), nodal)
    G, grad_G = _green(mesh, point, found, eps)
    K, _, d = data.given

    def where(cells: np.ndarray, value: Expr) -> Expr:
        return ufl.conditional(ufl.eq(cellwise(mesh, cells), 1), value, 0 * value)

    on_support, on_ramp = nodal.max(axis=1, initial=0) > 0, np.ptp(nodal, axis=1) > 0
    Phi = where(on_support, chi * G)
    source = where(on_ramp, ufl.dot(K * grad_G, ufl.grad(chi))) - d * Phi
    support = np.flatnonzero(on_support if data.has_reaction else on_ramp)
    # Off curves, χ vanishes on every boundary facet whose plane misses the point.
    rows = mesh.boundary[
        nodal[mesh.boundary[:, :1], mesh.facet_vertices[mesh.boundary[:, 1]]].any(1)
    ]
    reached = {tag for tag in mesh.boundary_tags if anywhere(mesh.comm, rows[:, 2] == tag)}
    adjoint = replace(
        Adjoint.without_load(problem),
        source=lambda x: source,
        strain=lambda x: where(on_ramp, -G * ufl.grad(chi)),
        support=support,
        ambient=dict.fromkeys(reached & set(problem.robin_tags), lambda x: -Phi),
    )
    if found.is_on_curve:
        # K∇G·n = −(k/Θ) (x − x₀)·n/r²
        k = cellwise(mesh, found.factors / found.angle)
        inflow = where(on_support, chi * k * turning(mesh, point, found))
        natural = reached - set(problem.dirichlet)
        adjoint = replace(adjoint, neumann=dict.fromkeys(natural, lambda x: inflow))

    known = [
        (
            Pieces.of_entities(mesh, mesh.dim - 1, rows[np.isin(rows[:, 2], tags), :2]),
            load * chi * G,
        )
        for tags, load in natural_loads(data)
        if reached & set(tags)
    ]
    if not is_zero(problem.source) or problem.floating:
        cells = Pieces.of_cells(mesh, np.flatnonzero(on_support))
        known.append((cells, _balanced_source(data) * chi * G))
    return Representation(adjoint, known)


def _green(mesh: TaggedMesh, point: np.ndarray, found: Cones, eps: float) -> tuple[Expr, Expr]:
    """G, which vanishes at the radius R and is capped within ε; and ∇G outside of that."""

    def constant(value: np.ndarray | float) -> fem.Constant:
        return fem.Constant(mesh.domain, value)

    # With M⁻¹ = L Lᵀ, the length of y is r/R.
    L = constant(found.root / found.radius)
    y = L.T * (ufl.SpatialCoordinate(mesh.domain) - constant(point))
    square = sum(y[i] ** 2 for i in range(mesh.dim))
    capped = ufl.max_value(square, constant((eps / found.radius) ** 2))
    size = constant(found.radius ** (2 - mesh.dim) / found.angle)
    G = -ufl.ln(capped) / 2 if mesh.dim == 2 else capped**-0.5 - 1
    return size * G, -size * (L * y) * square ** (-mesh.dim / 2)


def _balanced_source(data: DiffusionData) -> Expr:
    f = data.problem.load(data.mesh)
    return f - cellwise(data.mesh, data.excess) if data.problem.floating else f


def _balance_errors(data: DiffusionData) -> np.ndarray:
    """Each owned cell's share of how far `_balanced_source` may be off."""
    mesh = data.mesh
    if mesh.curving is None:
        return data.excess_errors
    # The excess is constant on the straight cells, so on the curved ones it has the factor 1/det F.
    _, _, det = pullback.deformation(mesh)
    factor = 1 + largest(mesh.comm, _greatest(Pieces.of_cells(mesh.pulled_back), 1 / det))
    volumes = mesh.geometry.volumes[: mesh.num_owned]
    shares = np.abs(data.excess[: mesh.num_owned]) * volumes / mesh.sum_by_part(volumes)
    return factor * (data.excess_errors + shares)


def _left_out(
    data: DiffusionData, found: Cones, eps: float, stretch: float, u_norms: np.ndarray
) -> np.ndarray:
    """Bounds of (f − d u, ΔG) + (q − h u, ΔG)_Γ, for the part ΔG of G that the cap cuts off.

    Each cell and facet at the point counts with the norms of ΔG over the whole ball or plane.
    """
    mesh, star, n = data.mesh.physical, found.star, data.mesh.dim
    # ‖Θ ΔG‖ in L¹ and L², on the ball and on a plane through its centre
    if n == 2:
        on_ball, on_plane = (np.pi * eps**2 / 2, np.sqrt(np.pi / 2) * eps), (2 * eps, 2 * eps**0.5)
    else:
        on_ball, on_plane = (2 * np.pi * eps**2 / 3, np.sqrt(4 * np.pi * eps / 3)), (np.pi * eps, 0)

    cells = Pieces.of_cells(mesh, star.cells)
    f, d = (_greatest(cells, datum) for datum in (_balanced_source(data), data.given.d))
    terms = f * on_ball[0] + np.sqrt(d) * on_ball[1] * u_norms

    def on_facets(tags: tuple[int, ...], datum: Expr) -> np.ndarray:
        """For each cell, the sum of a datum's maxima on its facets at the point."""
        which, local = np.nonzero(lies_on(mesh, star, tags))
        facets = Pieces.of_entities(mesh, n - 1, np.column_stack([star.cells[which], local]))
        return np.bincount(which, _greatest(facets, datum), len(cells))

    for tags, load in natural_loads(data):
        terms += stretch ** (n - 1) * on_facets(tags, load) * on_plane[0]
    h = sum(on_facets(robin.tags, robin.value) for robin in data.problem.robin_data(mesh))
    terms += np.sqrt(stretch * h) * on_plane[1] * u_norms

    doubts = np.zeros(mesh.num_owned)
    doubts[star.cells] = terms / found.angle
    if data.problem.floating:
        # The constant that balances the data is uncertain. ∫ Θ|G| is at most 2πR² within R.
        R, farthest = found.radius, largest(mesh.comm, found.distances)
        beyond = (np.log(farthest / R) if n == 2 else 1 / R) * mesh.extent**n
        doubts += _balance_errors(data) * (2 * np.pi * R**2 + beyond) / found.angle
    return doubts


def _greatest(pieces: Pieces, datum: Expr) -> np.ndarray:
    formulas = Formulas(pieces)
    formulas.add(datum, Role("the data"))
    return formulas.magnitudes()


def _dirichlet_value(data: DiffusionData, star: Location) -> Interval:
    """u_D(x₀). On a crack, the interval holds the values of both banks."""
    mesh, ends = data.mesh, []
    for u_D in data.dirichlet:
        holds = lies_on(mesh, star, u_D.tags).any(axis=1)
        formulas = Formulas(Pieces.of_cells(mesh, star.cells[holds]))
        formulas.add(u_D.value, Role("'dirichlet'"))
        values = formulas.values(np.arange(holds.sum()), star.coordinates[holds, None]).ravel()
        noise = 0 if isinstance(u_D.value, fem.Constant) else rounding_level(mesh, u_D)
        ends += [values - noise, values + noise]
    everywhere = np.concatenate(mesh.comm.allgather(np.concatenate(ends)))
    lower, upper = float(everywhere.min()), float(everywhere.max())
    return Interval(lower=lower, upper=upper, scale=0.0, shares=np.zeros(mesh.num_owned))
