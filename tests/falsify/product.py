"""The product's side of a case: what it claims on each level, and of which function."""

import contextlib
import itertools
from dataclasses import dataclass, field, replace

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from falsify.boxes import Box
from falsify.polynomials import Polynomials
from falsify.warps import Warp
from numerics.spaces import interpolate
from solvers.adapt import adapt
from solvers.aiming import aimed_marks
from solvers.cli.options import checked
from solvers.cli.parsers import run_parser
from solvers.job import prepare
from solvers.measure import measure
from solvers.table import EQUATIONS


@dataclass(frozen=True)
class Claim:
    """A bound as the product reports it. Without a `caveat`, it is guaranteed."""

    name: str
    value: float
    is_lower: bool = False
    caveat: str | None = None


@dataclass(frozen=True)
class Reading:
    """The claims on one level, with u_h and a mixed method's flux and multiplier on Γ_R.

    For elasticity, `flux` has the polynomials that turn u_h into σ_h.

    `quantities` is the history's entry of that name. `misplacement` is how far the product's curved
    cells are from the harness's, in widths of the domain. `box` has the latter, if it is not the
    case's own.
    """

    claims: list
    u_h: Polynomials
    flux: Polynomials | None = None
    multiplier: Polynomials | None = None
    quantities: dict = field(default_factory=dict)
    misplacement: float = 0.0
    box: Box | None = None


def run_file(comm, case, path):
    """Yield the levels of the case's command line, as its history would record them."""
    job = prepare(comm, checked(run_parser().read([*case.words, "--problem", str(path)])))
    name, records = job.options.estimator, []
    box = _as_read(case.problem.box, job.problem.mesh)

    def mark(_):
        return aimed_marks(job, measured.level, records, measured.quantities)

    first = {"mesh": job.first_mesh(), "ghosts": not job.is_cellwise}
    levels = adapt(job.problem, job.solve, job.estimators[name], mark, **first)
    for level in itertools.islice(levels, case.levels):
        measured = measure(job, level, records, lambda stage: None)
        approximation, record = level.approximation, measured.record
        records.append(record)
        claims = [
            Claim(key, summary["estimate"], caveat=_caveat(summary))
            for key, summary in {name: record, **record["compare"]}.items()
            if EQUATIONS[case.problem.equation].estimators[key].is_bound
        ]
        if record["lower_bound"] is not None:
            claims.append(Claim("lower", record["lower_bound"], True, claims[0].caveat))
        is_mixed = hasattr(approximation, "kind") and approximation.kind.name == "MIXED"
        flux = Polynomials.of(approximation.flux) if is_mixed else None
        if case.problem.equation == "lame":
            flux = _law(job.options.method, approximation)
        multiplier = None
        if is_mixed and approximation.data.convection:
            values = approximation.robin_values(approximation.degree)
            multiplier = Polynomials.on_facets(values.facets, values.degree, values.polynomials)
        u_h = Polynomials.of(approximation.u)
        misplacement = _misplacement(box, approximation.mesh, u_h.corners)
        yield Reading(claims, u_h, flux, multiplier, record["quantities"], misplacement, box)


def _law(method, approximation):
    """a, b and S in σ_h = 2a dev ε(u_h) + b tr ε(u_h) I + S, as the manual has them."""
    data, mesh, sigma = approximation.data, approximation.mesh, approximation.sigma
    identity, zero = ufl.Identity(mesh.dim), fem.Constant(mesh.domain, 0.0)
    a, b, S = {
        "lame_lagrange": (data.mu, data.bulk, zero * identity),
        "lame_dg": (data.mu, zero, ufl.tr(sigma) / mesh.dim * identity),
    }.get(method, (zero, zero, sigma))
    parts = ufl.as_vector([a, b, *(S[index] for index in np.ndindex(S.ufl_shape))])
    V = fem.functionspace(mesh.domain, ("DG", max(data.degree, 2), parts.ufl_shape))
    return Polynomials.of(interpolate(fem.Function(V), parts))


def _as_read(box, mesh):
    """On tetrahedra above order 2, the product may move the nodes within the regions."""
    if box.dim == 2 or box.order <= 2:
        return box
    corners = np.concatenate(mesh.comm.allgather(mesh.corners(np.arange(mesh.num_owned))))
    points, x = _nodes(mesh, box.order)
    w = x - corners[:, :1] - points @ (corners[:, 1:] - corners[:, :1])
    return replace(box, inner_map=Warp(Polynomials.through(corners, box.order, points, w)))


def _nodes(mesh, order):
    """Equally spaced reference points, and where the product has them, as (cell, point, axis)."""
    points = basix.create_lattice(mesh.cell, order, basix.LatticeType.equispaced, True)
    own = mesh.positions(np.arange(mesh.num_owned), points)
    return points, np.concatenate(mesh.comm.allgather(own))


def _misplacement(box, mesh, corners):
    if not box.is_curved:
        return 0.0
    points, theirs = _nodes(mesh, box.order)
    return float(np.abs(theirs - box.warp.of_reference(corners, points)).max() / box.length)


@contextlib.contextmanager
def petsc_options(options):
    """As if they were in PETSC_OPTIONS."""
    database = PETSc.Options()
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def _caveat(summary):
    return None if summary["guaranteed"] else summary.get("caveat") or "no reason is given"
