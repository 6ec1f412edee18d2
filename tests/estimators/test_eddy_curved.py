"""Eddy currents on curved cells. True errors come from DOLFINx's own mesh of higher order."""

from dataclasses import replace
from typing import NamedTuple

import basix
import commands
import numpy as np
import pytest
import support
import ufl
from bent import bent, bulge, ring
from dolfinx import fem
from scipy import special

import hypercircle
from meshes.build import from_arrays
from meshes.curving import Curving, nodal_element
from meshes.tagged import Features
from meshes.user_meshes import curved_domain
from numerics.measures import normal_at
from problems.equations.eddy import Eddy
from problems.fields import EXACT, PerRegion, on_mesh

POINTS, WEIGHTS = basix.make_quadrature(basix.CellType.tetrahedron, 20)


def pipe(x):
    """A ring round the x axis. Every cell is curved, and the interface x = 1/2 stays a plane."""
    return np.roll(ring(np.roll(x, -1, axis=-1)), 1, axis=-1)


class Waves(NamedTuple):
    """u = μ A + ∇w/σ, where A and w vanish on the interface. μ and σ are given for its sides."""

    mu: np.ndarray
    sigma: np.ndarray
    waves: np.ndarray
    phases: np.ndarray

    @classmethod
    def drawn(cls, rng, contrast=1):
        mu, sigma = 10 ** rng.uniform(-contrast, contrast, (2, 2))
        return cls(mu, sigma, rng.uniform(-2, 2, (4, 3)), rng.uniform(0, 6, 4))

    def problem(self, mesh, fixed, varies=False):
        """With `varies`, μ and σ have the factor `ripple`."""
        mu, sigma = (PerRegion(dict(enumerate(own, 1))) for own in (self.mu, self.sigma))

        def u(x):
            waves, phases = (fem.Constant(mesh.domain, own) for own in (self.waves, self.phases))
            *A, w = ((x[0] - 0.5) * ufl.sin((waves * x + phases)[i]) for i in range(4))
            return on_mesh(mu, mesh) * ufl.as_vector(A) + ufl.grad(w) / on_mesh(sigma, mesh)

        def rippled(field):
            return (lambda x: on_mesh(field, mesh) * ripple(x)) if varies else field

        return Eddy(
            mesh=mesh,
            permeability=rippled(mu),
            conductivity=rippled(sigma),
            source=EXACT,
            dirichlet=dict.fromkeys(fixed, EXACT),
            neumann=dict.fromkeys(set(range(1, 7)) - set(fixed), EXACT),
            exact=u,
        )

    def at(self, x, regions, varies=False):
        """u, curl u, μ and σ at points (cell, point, axis)."""
        mu, sigma = (own[regions - 1, None, None] for own in (self.mu, self.sigma))
        angles, t = x @ self.waves.T + self.phases, x[..., :1] - 0.5
        slopes = (t * np.cos(angles))[..., None] * self.waves  # (…, A or w, axis)
        slopes[..., 0] += np.sin(angles)
        u = mu * t * np.sin(angles[..., :3]) + slopes[..., 3, :] / sigma
        factor = ripple(x.T).T if varies else 1
        return u, mu * curl_of(slopes), factor * mu[..., 0], factor * sigma[..., 0]


def ripple(x):
    return 1 + x[1] / 4 + x[2] / 8


def curl_of(g):
    """From a gradient (…, component, axis)."""
    return g[..., [2, 0, 1], [1, 2, 0]] - g[..., [1, 2, 0], [2, 0, 1]]


def sampled(u):
    """x, u, curl u and |det J| at `POINTS`, as (owned cell, point, …), by DOLFINx's Piola maps."""
    domain = u.function_space.mesh
    cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
    fields = [*ufl.SpatialCoordinate(domain), *u, *ufl.curl(u), ufl.JacobianDeterminant(domain)]
    options = {"cffi_extra_compile_args": ["-O0"]}
    values = fem.Expression(ufl.as_vector(fields), POINTS, jit_options=options).eval(domain, cells)
    return values[..., :3], values[..., 3:6], values[..., 6:9], abs(values[..., 9])


def distance(u_h, solution):
    """The energy norm of u − u_h, given u, curl u, μ and σ as a function of points."""
    x, value, curl, det = sampled(u_h)
    u, curl_u, mu, sigma = solution(x)
    density = ((curl_u - curl) ** 2).sum(axis=2) / mu + sigma * ((u - value) ** 2).sum(axis=2)
    return np.sqrt(support.WORLD.allreduce(((density * det) @ WEIGHTS).sum()))


def on_curved_domain(approximation):
    given = approximation.u
    u = fem.Function(fem.functionspace(curved_domain(approximation.mesh), given.ufl_element()))
    u.x.array[u.function_space.dofmap.list] = given.x.array[given.function_space.dofmap.list]
    return u


def true_error(waves, approximation, varies=False):
    regions = approximation.mesh.regions[: approximation.mesh.num_owned]
    return distance(on_curved_domain(approximation), lambda x: waves.at(x, regions, varies))


def one_cell():
    """A cell of order 2 that is bent and much sheared. Further ranks stay empty."""
    nodes = nodal_element(basix.CellType.tetrahedron, 2).points
    w = 0.7 * np.roll(nodes * np.roll(nodes, 1, axis=1), 1, axis=1)
    whole = np.eye(4, 3, -1), [[0, 1, 2, 3]], [1], [[1, 1, 2, 2]], [True], [w]
    *arrays, is_curved, w = (np.array(a)[: None if support.WORLD.rank == 0 else 0] for a in whole)
    features = Features({"1": (1,)}, {"1": (1,), "2": (2,)})
    return from_arrays(support.WORLD, *arrays, features, Curving(2, is_curved, w))


def uniform_field(x):
    """H × n for H = (1, 2, 3)."""
    return ufl.cross(ufl.as_vector([1.0, 2.0, 3.0]), normal_at(x))


def on_one_cell(**keys):
    keys = {"dirichlet": {1: (0.0, 1.0, 2.0)}, "neumann": {2: uniform_field}, **keys}
    return Eddy(mesh=one_cell(), permeability=2.0, conductivity=5.0, source=(1.0, 2.0, 3.0), **keys)


CASES = [
    (bulge, 2, 1, False),
    (pipe, 2, 1, False),
    (bulge, 2, 1, True),
    (bulge, 3, 2, False),
    (bulge, 4, 3, False),
]


@pytest.mark.slow
@pytest.mark.parametrize(("bend", "order", "degree", "varies"), CASES)
def test_the_bound_holds_and_is_sharp_for_inexact_solves(bend, order, degree, varies):
    rng = np.random.default_rng([order, degree, varies])
    waves = Waves.drawn(rng)
    problem = waves.problem(bent(bend, 3, 2, order), (rng.permutation(6)[:3] + 1).tolist(), varies)
    approximation = support.solve("eddy_nedelec", problem, degree)
    dofs = approximation.u.x.array
    for _ in range(2):
        error = true_error(waves, approximation, varies)
        bound = support.estimate("majorant", problem, approximation, extra_degree=1)
        assert approximation.true_error() == pytest.approx(error, rel=1e-5)
        assert bound.guaranteed and error <= bound.value
        dofs += rng.normal(0, 10 * abs(dofs).max(), len(dofs))
    # Noise is now all of the error, so a wrong weight in any term would show.
    assert bound.value <= 1.1 * error


def test_the_extension_is_weighted_with_the_greatest_eigenvalues():
    problem = on_one_cell()
    data, mesh = support.solve("eddy_nedelec", problem).data, problem.mesh
    cells = np.arange(mesh.num_owned)
    F = mesh.jacobians_at(cells, POINTS) @ mesh.geometry.inverses(cells)[:, None]
    stretches = np.linalg.eigvalsh(F.mT @ F) / np.linalg.det(F)[..., None]
    greatest = np.column_stack([stretches.max(axis=(1, 2)), 1 / stretches.min(axis=(1, 2))])
    assert (greatest > 1.5).all()
    assert (data.primal.maxima >= greatest * [1 / 2, 5]).all()
    assert (data.dual.maxima >= greatest * [1 / 5, 2]).all()


def test_a_surface_current_that_ignores_the_kinks_between_faces_is_not_guaranteed():
    mesh = bent(pipe, 3, 2, 2)
    fixed = dict.fromkeys([1, 2, 3, 5, 6], (0.0, 0.0, 0.0))
    problem = Eddy(mesh=mesh, dirichlet=fixed, neumann={4: (0.0, 1.0, 0.0)})
    bound = support.estimate("majorant", problem, support.solve("eddy_nedelec", problem))
    assert not bound.guaranteed and "H × n" in bound.caveat


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_the_bound_sees_boundary_data_that_the_mesh_cannot(kind):
    # An evanescent wave. As f = 0, the data are all there is.
    k, sigma = 9.0, 19.0

    def wave(x, lib):
        fading, cos, sin = lib.exp(-10 * x[0]), lib.cos(k * x[1]), lib.sin(k * x[1])
        u = [k * cos, 10 * sin, k * cos]
        return [
            [fading * v for v in own] for own in (u, [-k * k * sin, 10 * k * cos, -sigma * sin])
        ]

    mesh = bent(bulge, 3, 2, 2)
    data = {kind: dict.fromkeys(mesh.boundary_tags, EXACT)}
    problem = Eddy(
        mesh=mesh, conductivity=sigma, exact=lambda x: ufl.as_vector(wave(x, ufl)[0]), **data
    )
    approximation = support.solve("eddy_nedelec", problem)
    bound = support.estimate("majorant", problem, approximation)
    u_h = on_curved_domain(approximation)
    error = distance(u_h, lambda x: (*(np.array(v).T for v in wave(x.T, np)), 1, sigma))
    assert approximation.true_error() == pytest.approx(error, rel=1e-4)
    assert bound.guaranteed and error <= bound.value
    assert bound.parts["boundary"] > 0.5 * bound.value


@pytest.mark.slow
def test_error_and_residuals_fall_at_the_optimal_rate():
    waves, found = Waves.drawn(np.random.default_rng(0), contrast=0.3), []
    for n in (2, 4):
        problem = waves.problem(bent(pipe, 3, n, 2), [1, 3, 6])
        approximation = support.solve("eddy_nedelec", problem)
        residual = support.estimate("residual", problem, approximation)
        found.append([true_error(waves, approximation), residual.value])
    assert np.log2(np.divide(*found)) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_rod_in_an_axial_field(tmp_path):
    # H_z = I₀(k r)/I₀(k) with k² = μσ, and u = μ I₁(k r)/(k I₀(k)) runs round the axis.
    pytest.importorskip("gmsh")
    (tmp_path / "rod.geo").write_text(
        'SetFactory("OpenCASCADE");\nCylinder(1) = {0, 0, 0, 0, 0, 0.3, 1};\n'
        'Physical Volume("rod") = {1};\nPhysical Surface("surface") = {1, 2, 3};\n'
    )
    (path := tmp_path / "rod.toml").write_text(
        'equation = "eddy"\nmesh = "rod.geo"\n[meshing]\norder = 2\n'
        "[region.rod]\npermeability = 2\nconductivity = 2\n"
        '[boundary.surface]\nneumann = ["-ny", "nx", 0]\n'
        '[quantity.flux]\nintegral = "curl_u_z"\n'
    )

    def solution(x):
        r = np.hypot(x[..., :1], x[..., 1:2])
        u = special.i1(2 * r) / r * np.cross([0, 0, 1], x)
        return u / special.i0(2), special.i0(2 * r) * [0, 0, 2] / special.i0(2), 2, 2

    with pytest.warns(match="not reached"):
        result = hypercircle.solve(path, degree=1, max_levels=2, out=tmp_path / "out")
    error = distance(result.u, solution)
    assert result.guaranteed and error <= result.estimate <= 1.2 * error
    flux = 0.6 * np.pi * special.i1(2) / special.i0(2)
    assert result.quantities["flux"].value == pytest.approx(flux, rel=2e-3)

    outcome = commands.run(f"eddy_dg --problem {path} --max-levels 1", None)
    assert outcome.status == 0 and "straight" in outcome.out + outcome.err


def figures():
    rough = replace(on_one_cell(), conductivity=lambda x: ufl.conditional(x[0] < 0.3, 1, 10))
    waves, found = Waves.drawn(np.random.default_rng(1)), []
    for problem in (waves.problem(bent(bulge, 3, 2, 2), [2, 3, 6]), on_one_cell(), rough):
        approximation = support.solve("eddy_nedelec", problem)
        bound = support.estimate("majorant", problem, approximation, extra_degree=1)
        found += [bound.guaranteed, len(bound.notices), bound.value, *bound.parts.values()]
        found += [approximation.norm(), approximation.true_error() or 0]
    return found


@pytest.mark.slow
def test_one_and_three_ranks_agree():
    assert support.on_ranks(3, figures) == pytest.approx(figures(), rel=1e-6, abs=1e-9)
