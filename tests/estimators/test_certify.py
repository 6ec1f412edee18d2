"""`certify` on functions that no method of this project made."""

import subprocess
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from support import ROOT, WORLD, mpirun, on_ranks, unstructured

from estimators import certify
from meshes import refine_with_tags
from numerics.forms import integrate
from numerics.spaces import interpolate


def users_mesh(dim, ghost_mode=mesh.GhostMode.none, n=4):
    points, cells = (part[: None if WORLD.rank == 0 else 0] for part in unstructured(dim, n))
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(ghost_mode, 2)
    domain = mesh.create_mesh(WORLD, cells, ufl.Mesh(element), points, partitioner)
    # The tag 0 must differ from no tag.
    left = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], 0))
    return domain, mesh.meshtags(domain, dim - 1, left, 0)


def enclosure(dim, family, degree, noise, ghost_mode=mesh.GhostMode.none, n=4, **variant):
    domain, tags = users_mesh(dim, ghost_mode, n if dim == 2 else 2)
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    K = fem.Constant(domain, np.eye(dim) + 2.0)
    u = ufl.sin(2 * x[0] + 3 * x[dim - 1])
    V = fem.functionspace(domain, basix.ufl.element(family, domain.basix_cell(), degree, **variant))
    wiggle = fem.Constant(domain, noise) * ufl.cos(90 * x[0] + 70 * x[1] ** 2)
    u_h = interpolate(fem.Function(V), u + wiggle)
    result = certify(
        u_h,
        source=-ufl.div(K * ufl.grad(u)) + 2 * u,
        diffusion=K,
        reaction=2,
        dirichlet={0: u},
        neumann=ufl.dot(K * ufl.grad(u), n),
        facet_tags=tags,
    )
    e = u - u_h
    true = np.sqrt(
        integrate((ufl.dot(K * ufl.grad(e), ufl.grad(e)) + 2 * e**2) * ufl.dx(degree=12))
    )
    return result, true


@pytest.mark.parametrize(
    ("dim", "family", "degree", "variant"),
    [
        (2, "P", 1, {}),
        (2, "P", 3, {"lagrange_variant": basix.LagrangeVariant.equispaced}),
        (2, "CR", 1, {}),
        (2, "DG", 1, {}),
        pytest.param(3, "P", 1, {}, marks=pytest.mark.slow),
    ],
)
def test_interpolants_and_perturbations_are_enclosed(dim, family, degree, variant):
    for noise in (0.0, 1e-3, 0.1, 10.0):
        result, true = enclosure(dim, family, degree, noise, **variant)
        assert 0.5 * true < result.lower <= true <= result.upper < 2 * true
        assert np.linalg.norm(result.indicators.x.array) == pytest.approx(result.upper, rel=1e-6)


def test_algebraic_part_is_the_distance_to_the_galerkin_solution():
    domain, _ = users_mesh(2, n=12)
    V = fem.functionspace(domain, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    domain.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))

    def after(steps):
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": steps, "ksp_rtol": 1e-15}
        a, bcs = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, [fem.dirichletbc(0.0, dofs, V)]
        return LinearProblem(
            a, v * ufl.dx, bcs=bcs, petsc_options=options, petsc_options_prefix="user_"
        ).solve()

    early, galerkin = after(3), after(1000)
    distance = np.sqrt(integrate(ufl.grad(early - galerkin) ** 2 * ufl.dx))
    options = PETSc.Options().getAll()
    rough, converged = (certify(u_h, source=1, dirichlet=0) for u_h in (early, galerkin))
    assert PETSc.Options().getAll() == options
    assert rough.parts["algebraic"] == pytest.approx(distance)
    assert converged.parts["algebraic"] < 1e-8 * converged.upper
    # The energy of the torsion function of the unit square, from its Fourier series
    odd = np.arange(1, 2000, 2.0)[:, None] ** 2
    energy = 64 / np.pi**6 * np.sum(1 / (odd * odd.T * (odd + odd.T)))
    true = np.sqrt(energy + integrate((ufl.grad(early) ** 2 - 2 * early) * ufl.dx))
    assert rough.lower <= true <= rough.upper < 1.05 * rough.lower


def test_data_may_be_functions():
    domain, _ = users_mesh(2)
    x = ufl.SpatialCoordinate(domain)
    u = interpolate(fem.Function(fem.functionspace(domain, ("P", 2))), x[1] ** 2)
    k = interpolate(
        fem.Function(fem.functionspace(domain, ("DG", 0))), ufl.conditional(x[0] < 0.5, 1.0, 50.0)
    )
    u_h = interpolate(fem.Function(fem.functionspace(domain, ("P", 1))), u)
    result = certify(u_h, source=-2 * k, diffusion=k, dirichlet=u)
    true = np.sqrt(integrate(k * ufl.grad(u - u_h) ** 2 * ufl.dx))
    assert 0.9 * true < result.lower <= true <= result.upper < 1.2 * true


def bounds_in_both_ghost_modes():
    """The mesh resolves f, since the route of its uncertain means depends on the ranks."""
    modes = (mesh.GhostMode.none, mesh.GhostMode.shared_facet)
    results = [enclosure(dim, "P", 1, 0.1, mode, 8)[0] for dim in (2, 3) for mode in modes]
    return [bound for result in results for bound in (result.lower, result.upper)]


@pytest.mark.slow
def test_bounds_do_not_depend_on_ranks_or_ghosts():
    assert on_ranks(3, bounds_in_both_ghost_modes) == pytest.approx(
        bounds_in_both_ghost_modes(), rel=1e-8
    )


def test_unsupported_input_is_refused_with_its_cause():
    domain, tags = users_mesh(2)
    x = ufl.SpatialCoordinate(domain)

    def on(domain, element=("P", 1), **options):
        return fem.Function(fem.functionspace(domain, element), **options)

    points = np.array([(0, 0), (1, 0), (0, 1), (0.1, 0.1), (0, 0.5), (0.5, 0)])
    folded = mesh.create_mesh(
        WORLD, [range(6)], ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,))), points
    )
    kite = mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)
    kite.geometry.x[0] -= [0.1, 0.1, 0]
    steps = interpolate(on(domain, ("DG", 0)), x[0])
    for cause, u_h, data in [
        ("inverted", on(folded), {}),
        ("not parallelograms", on(kite), {}),
        ("hexahedron", on(mesh.create_unit_cube(WORLD, 1, 1, 1, mesh.CellType.hexahedron)), {}),
        ("Complex", on(domain, dtype=complex), {}),
        ("'source' is complex", on(domain), {"source": 1j}),
        ("scalar function", on(domain, ("P", 1, (2,))), {}),
        ("another mesh", on(domain), {"source": on(kite)}),
        ("tag in 'dirichlet' '7'.*0", on(domain), {"dirichlet": {7: 0}, "facet_tags": tags}),
        ("must be positive", on(domain), {"diffusion": -1}),
        ("incompatible", on(domain), {"source": 1, "dirichlet": None}),
        ("jump", on(domain), {"dirichlet": ufl.sign(x[0] - 0.3)}),
        ("jump", on(domain), {"dirichlet": steps}),
    ]:
        with pytest.raises(ValueError, match=cause):
            certify(u_h, **{"dirichlet": 0, **data})


def test_import_is_silent():
    process = subprocess.run(
        [sys.executable, "-c", "from estimators import certify"], cwd=ROOT, capture_output=True
    )
    assert (process.returncode, process.stdout, process.stderr) == (0, b"", b"")


def measures_after_refinement():
    domain, _ = users_mesh(3, mesh.GhostMode.shared_facet, 2)
    inner = mesh.meshtags(
        domain, 2, mesh.locate_entities(domain, 2, lambda x: np.isclose(x[0], 0.5)), 0
    )
    half = mesh.meshtags(domain, 3, mesh.locate_entities(domain, 3, lambda x: x[1] < 0.501), 5)
    for _ in range(2):
        owned = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
        marked = owned[mesh.compute_midpoints(domain, 3, owned)[:, 2] < 0.3]
        domain, half, inner = refine_with_tags(domain, marked, cell_tags=half, facet_tags=inner)
    measures = (
        ufl.dx(5, domain=domain, subdomain_data=half),
        ufl.dS(0, domain=domain, subdomain_data=inner),
    )
    return [WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure))) for measure in measures]


@pytest.mark.slow
def test_public_refinement_keeps_cell_tags_and_interior_facet_tags():
    assert on_ranks(3, measures_after_refinement) == pytest.approx([0.5, 1])


@pytest.mark.slow
def test_example_loop_reaches_its_tolerance_on_two_ranks():
    process = mpirun(2, "-m", "mpi4py", ROOT / "examples" / "own_loop.py")
    assert process.returncode == 0, process.stderr
    _, lower, _, _, _, upper = process.stdout.splitlines()[-1].split()
    assert float(lower) < float(upper) < min(1e-2, 1.3 * float(lower))
