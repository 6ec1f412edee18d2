"""The one table of what is offered: each equation with its methods, estimators and benchmarks."""

from meshes.lazy import deferred_imports
from solvers.rows import Benchmark, Equation, Estimator, Method, Sharper

with deferred_imports(__name__):
    from estimators import conditioning
    from estimators.bounds.crouzeix_raviart import survey
    from estimators.bounds.diffusion import lower, upper
    from estimators.bounds.diffusion.quantities import cones, intervals
    from estimators.bounds.eddy import majorant
    from estimators.bounds.elasticity import bent_cells
    from estimators.bounds.elasticity import intervals as elasticity_intervals
    from estimators.bounds.elasticity import lower as elasticity_lower
    from estimators.bounds.elasticity import upper as elasticity_upper
    from estimators.indicators.averaging import distances
    from estimators.indicators.residual import consistency
    from estimators.indicators.residual import diffusion as diffusion_residual
    from estimators.indicators.residual import eddy as eddy_residual
    from estimators.indicators.residual import elasticity as elasticity_residual
    from estimators.indicators.residual import nonlinear as nonlinear_residual
    from estimators.indicators.residual import stokes as stokes_residual
    from problems.benchmarks import eddy as eddy_benchmarks
    from problems.benchmarks import elasticity as elasticity_benchmarks
    from problems.benchmarks import nonlinear as nonlinear_benchmarks
    from problems.benchmarks import obstacle as obstacle_benchmarks
    from problems.benchmarks import singular_diffusion, smooth_diffusion, unstructured
    from problems.benchmarks import stokes as stokes_benchmarks
    from solvers.methods import eddy, stokes
    from solvers.methods.diffusion import conforming, discontinuous, hybrid, mixed, nonconforming
    from solvers.methods.elasticity import displacement
    from solvers.methods.elasticity import mixed as mixed_elasticity
    from solvers.methods.nonlinear import lagrange as nonlinear
    from solvers.methods.nonlinear import obstacle

_AVERAGING = {
    "averaging": Estimator(distances.averaging, "nodal averaging that honours boundary data (η_A)"),
    "averaging_min": Estimator(
        distances.averaging_min, "distance to the nearest continuous flux (η_M)"
    ),
    "zz": Estimator(distances.zz, "nodal averaging (η_Z)"),
    "flux_jump": Estimator(distances.flux_jump, "jumps of the flux (η_E)"),
}
_CONSISTENCY = {
    "tangential_jump": Estimator(consistency.tangential_jump, "consistency from tangential jumps"),
    "jump": Estimator(consistency.jump, "consistency from jumps of u_h"),
    "consistency_averaging": Estimator(
        consistency.consistency_averaging, "consistency from averaging u_h"
    ),
}
_OF_THE_SURVEY = {
    "ainsworth": Estimator(survey.ainsworth, "nodal averaging (A)", is_bound=True),
    "ap2": Estimator(survey.ap2, "averaging in P2 (AP2)", is_bound=True),
    "mp1red0": Estimator(
        survey.mp1red0, "averaging on the red refinement (MP1RED(0))", is_bound=True
    ),
    "pmred": Estimator(
        survey.pmred, "patchwise minimum on the red refinement (PMRED)", is_bound=True
    ),
    "mp1": Estimator(survey.mp1, "best P1 function (MP1)", is_bound=True),
    "mp2": Estimator(survey.mp2, "best P2 function (MP2)", is_bound=True),
    "mp1red": Estimator(
        survey.mp1red, "best P1 function on the red refinement (MP1RED(∞))", is_bound=True
    ),
    "mp1red3": Estimator(survey.mp1red3, "three CG steps towards it (MP1RED(k))", is_bound=True),
    "luce_wohlmuth": Estimator(
        survey.luce_wohlmuth, "equilibration on the dual mesh (LW)", is_bound=True
    ),
    "braess": Estimator(survey.braess, "equilibration on vertex patches (B)", is_bound=True),
    "repin": Estimator(survey.repin, "least squares (LS)", is_bound=True),
    "ainsworth_post": Estimator(survey.ainsworth_post, "A and one CG step", is_bound=True),
    "braess_post": Estimator(survey.braess_post, "B and one CG step", is_bound=True),
    "luce_wohlmuth_post": Estimator(survey.luce_wohlmuth_post, "LW and one CG step", is_bound=True),
    "repin_post": Estimator(survey.repin_post, "LS and one CG step", is_bound=True),
    "carstensen_funken": Estimator(survey.carstensen_funken, "weighted patch problems (CF)"),
}
SURVEY = {name: row._replace(follows_curves=False) for name, row in _OF_THE_SURVEY.items()}
_CONVEX = {
    **_AVERAGING,
    "residual": Estimator(nonlinear_residual.residual, "explicit residuals"),
}

_FOR_DIFFUSION = ("equilibrated", "equilibrated_sharp", "residual", *_AVERAGING)
_FOR_SYSTEMS = ("residual", *_AVERAGING)
_FOR_ELASTICITY = (*_FOR_SYSTEMS, "equilibrated", "equilibrated_sharp")

EQUATIONS = {
    "poisson": Equation(
        formula="−div(K∇u) + d u = f",
        methods={
            "poisson_lagrange": Method(
                conforming.poisson_lagrange,
                "continuous Lagrange",
                (*_FOR_DIFFUSION, "edge"),
                is_cellwise=True,
                good_degree=2,
            ),
            "poisson_cr": Method(
                nonconforming.poisson_cr,
                "Crouzeix–Raviart",
                (*_FOR_DIFFUSION, "edge", *_CONSISTENCY, *SURVEY),
                is_cellwise=True,
            ),
            "poisson_rt": Method(
                mixed.poisson_rt, "Raviart–Thomas", _FOR_DIFFUSION, is_cellwise=True, good_degree=2
            ),
            "poisson_bdm": Method(
                mixed.poisson_bdm, "Brezzi–Douglas–Marini", _FOR_DIFFUSION, good_degree=2
            ),
            "poisson_rt_hybrid": Method(
                hybrid.poisson_rt_hybrid, "hybridised Raviart–Thomas", _FOR_DIFFUSION, good_degree=2
            ),
            "poisson_sipg": Method(
                discontinuous.poisson_sipg,
                "symmetric interior penalty",
                _FOR_DIFFUSION,
                good_degree=2,
            ),
            "poisson_iipg": Method(
                discontinuous.poisson_iipg,
                "incomplete interior penalty",
                _FOR_DIFFUSION,
                good_degree=2,
            ),
            "poisson_nipg": Method(
                discontinuous.poisson_nipg,
                "nonsymmetric interior penalty",
                _FOR_DIFFUSION,
                good_degree=2,
            ),
            "poisson_ldg": Method(
                discontinuous.poisson_ldg,
                "local discontinuous Galerkin",
                _FOR_DIFFUSION,
                good_degree=2,
            ),
        },
        estimators={
            "equilibrated": Estimator(
                upper.equilibrated,
                "flux and potential from vertex patches",
                is_bound=True,
                is_cellwise=True,
                sharpened_by=Sharper(
                    "equilibrated_sharp", conditioning.may_defeat_patches, {"steps": None}
                ),
            ),
            "equilibrated_sharp": Estimator(
                upper.equilibrated_sharp,
                "the same, minimised over the whole mesh",
                is_bound=True,
                is_cellwise=True,
            ),
            "residual": Estimator(diffusion_residual.residual, "explicit residuals"),
            "edge": Estimator(diffusion_residual.edge, "jumps and node-patch oscillation"),
            **_CONSISTENCY,
            **_AVERAGING,
            **SURVEY,
        },
        benchmarks={
            "lshape": Benchmark(singular_diffusion.lshape, "re-entrant corner, r^(2/3)"),
            "lshape_unit_load": Benchmark(
                singular_diffusion.lshape_unit_load, "re-entrant corner, f = 1"
            ),
            "slit": Benchmark(singular_diffusion.slit, "crack tip, r^(1/2)"),
            "hexagon_slit": Benchmark(
                singular_diffusion.hexagon_slit, "Dirichlet meets Neumann at a crack tip, r^(1/4)"
            ),
            "sector": Benchmark(
                singular_diffusion.sector, "re-entrant corner and a curved boundary"
            ),
            "kellogg": Benchmark(singular_diffusion.kellogg, "checkerboard, r^(1/10)"),
            "fichera": Benchmark(singular_diffusion.fichera, "3D point singularity, f not in L²"),
            "fichera_unit_load": Benchmark(
                singular_diffusion.fichera_unit_load, "3D re-entrant edges, f = 1"
            ),
            "sine": Benchmark(smooth_diffusion.sine, "smooth"),
            "sine_rectangles": Benchmark(
                smooth_diffusion.sine_rectangles, "smooth, on rectangles (uniform marking only)"
            ),
            "peak": Benchmark(smooth_diffusion.peak, "a narrow Gaussian"),
            "jumps_square": Benchmark(smooth_diffusion.jumps_square, "k = 1, 100, 10⁴"),
            "octagon": Benchmark(smooth_diffusion.octagon, "k = 1 and 1000 in turn"),
            "anisotropic_reaction": Benchmark(
                smooth_diffusion.anisotropic_reaction, "tensor K, reaction, Neumann data"
            ),
            "sine_unstructured": Benchmark(
                unstructured.sine_unstructured, "smooth, on an unstructured mesh with h ≈ 0.168"
            ),
        },
        lower_bound=lower.lower_bound,
        noise=conditioning.noise,
        intervals=intervals.intervals,
        first_mesh=cones.with_room,
    ),
    "stokes": Equation(
        formula="−μΔu + ∇p = f, div u = 0",
        methods={
            "stokes_taylor_hood": Method(
                stokes.stokes_taylor_hood, "Taylor–Hood", _FOR_SYSTEMS, good_degree=2
            ),
            "stokes_mini": Method(stokes.stokes_mini, "MINI", _FOR_SYSTEMS),
            "stokes_cr": Method(
                stokes.stokes_cr, "Crouzeix–Raviart", _FOR_SYSTEMS, follows_curves=False
            ),
            "stokes_ks": Method(
                stokes.stokes_ks, "Kouhia–Stenberg", _FOR_SYSTEMS, follows_curves=False
            ),
            "stokes_dg": Method(stokes.stokes_dg, "interior penalty", _FOR_SYSTEMS, good_degree=2),
        },
        estimators={
            "residual": Estimator(stokes_residual.residual, "explicit residuals"),
            **_AVERAGING,
        },
        benchmarks={
            "stokes_lshape": Benchmark(stokes_benchmarks.stokes_lshape, "re-entrant corner"),
            "colliding_flow": Benchmark(stokes_benchmarks.colliding_flow, "smooth"),
            "backward_step": Benchmark(stokes_benchmarks.backward_step, "a channel with a step"),
        },
    ),
    "lame": Equation(
        formula="−div Cε(u) = f",
        methods={
            "lame_lagrange": Method(
                displacement.lame_lagrange,
                "continuous Lagrange",
                _FOR_ELASTICITY,
                is_cellwise=True,
                good_degree=2,
            ),
            "lame_ks": Method(
                displacement.lame_ks, "Kouhia–Stenberg", _FOR_ELASTICITY, follows_curves=False
            ),
            "lame_dg": Method(
                displacement.lame_dg, "interior penalty", _FOR_ELASTICITY, good_degree=2
            ),
            "lame_peers": Method(
                mixed_elasticity.lame_peers, "PEERS", _FOR_ELASTICITY, follows_curves=False
            ),
            "lame_aw": Method(
                mixed_elasticity.lame_aw, "Arnold–Winther", _FOR_ELASTICITY, follows_curves=False
            ),
        },
        estimators={
            "equilibrated": Estimator(
                elasticity_upper.equilibrated,
                "symmetric stresses from vertex patches",
                is_bound=True,
                is_cellwise=True,
                sharpened_by=Sharper("equilibrated_sharp", conditioning.may_defeat_stresses, {}),
            ),
            "equilibrated_sharp": Estimator(
                elasticity_upper.equilibrated_sharp,
                "the same, minimised over the whole mesh",
                is_bound=True,
                is_cellwise=True,
            ),
            "residual": Estimator(elasticity_residual.residual, "explicit residuals"),
            **_AVERAGING,
        },
        benchmarks={
            "lame_lshape": Benchmark(
                elasticity_benchmarks.lame_lshape, "re-entrant corner and locking"
            ),
            "lame_locking": Benchmark(
                elasticity_benchmarks.lame_locking, "smooth, nearly incompressible"
            ),
            "cook_membrane": Benchmark(
                elasticity_benchmarks.cook_membrane, "a tapered panel in bending"
            ),
        },
        lower_bound=elasticity_lower.lower_bound,
        intervals=elasticity_intervals.intervals,
        first_mesh=bent_cells.first_mesh,
    ),
    "eddy": Equation(
        formula="curl(μ⁻¹ curl u) + σ u = f",
        methods={
            "eddy_nedelec": Method(
                eddy.eddy_nedelec, "Nédélec edge elements", ("majorant", "residual"), good_degree=2
            ),
            "eddy_dg": Method(
                eddy.eddy_dg,
                "interior penalty",
                ("residual", "majorant"),
                follows_curves=False,
                good_degree=2,
            ),
        },
        estimators={
            "majorant": Estimator(majorant.majorant, "from a dual field H", is_bound=True),
            "residual": Estimator(eddy_residual.residual, "explicit residuals"),
        },
        benchmarks={
            "eddy_cube": Benchmark(eddy_benchmarks.eddy_cube, "smooth"),
            "eddy_lprism": Benchmark(eddy_benchmarks.eddy_lprism, "re-entrant edge"),
            "eddy_jumps": Benchmark(eddy_benchmarks.eddy_jumps, "jumps of μ and σ"),
        },
    ),
    "obstacle": Equation(
        formula="−Δu ≥ f, u ≥ χ, with equality in one",
        methods={
            "obstacle_lagrange": Method(
                obstacle.obstacle_lagrange, "P1 with an active set", tuple(_CONVEX)
            ),
        },
        estimators=_CONVEX,
        benchmarks={
            "obstacle_radial": Benchmark(
                obstacle_benchmarks.obstacle_radial, "a circular free boundary"
            ),
            "obstacle_lshape": Benchmark(
                obstacle_benchmarks.obstacle_lshape, "a corner and a contact zone"
            ),
            "obstacle_sphere": Benchmark(obstacle_benchmarks.obstacle_sphere, "a curved obstacle"),
        },
    ),
    "plaplace": Equation(
        formula="−div(|∇u|^(p−2) ∇u) = f",
        methods={
            "plaplace_lagrange": Method(
                nonlinear.plaplace_lagrange, "P1 with Newton's method", tuple(_CONVEX)
            ),
        },
        estimators=_CONVEX,
        benchmarks={
            "plaplace_lshape": Benchmark(
                nonlinear_benchmarks.plaplace_lshape, "p = 4, singular load"
            ),
            "plaplace_corner": Benchmark(nonlinear_benchmarks.plaplace_corner, "u = r^β"),
        },
    ),
    "plasticity": Equation(
        formula="Hencky plasticity with hardening",
        methods={
            "plasticity_lagrange": Method(
                nonlinear.plasticity_lagrange, "P1 with Newton's method", tuple(_CONVEX)
            ),
        },
        estimators=_CONVEX,
        benchmarks={
            "plastic_ring": Benchmark(
                nonlinear_benchmarks.plastic_ring, "a ring under inner pressure"
            ),
        },
    ),
    "two_well": Equation(
        formula="−div DW**(∇u) + 2(u − f) = 0",
        methods={
            "two_well_lagrange": Method(
                nonlinear.two_well_lagrange, "P1 with Newton's method", tuple(_CONVEX)
            ),
        },
        estimators=_CONVEX,
        benchmarks={
            "two_well": Benchmark(
                nonlinear_benchmarks.two_well, "microstructure beside an interface"
            ),
        },
    ),
}

METHODS = {name: method for row in EQUATIONS.values() for name, method in row.methods.items()}
EQUATION_OF = {method: name for name, row in EQUATIONS.items() for method in row.methods}
