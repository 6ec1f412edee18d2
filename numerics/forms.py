"""Compiling and evaluating UFL. A form that recurs on every level is compiled only once."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ffcx.naming import compute_signature

from numerics import kernel_cache as kernels

type Expr = ufl.core.expr.Expr


@dataclass(frozen=True, eq=False)
class _Subdomain:
    """The cells, or rows (cell, local facet), that a measure covers."""

    entities: np.ndarray

    def ufl_id(self) -> int:
        return id(self)


def measure_on(
    domain: Mesh, kind: str, entities: np.ndarray, metadata: dict[str, Any]
) -> ufl.Measure:
    """A measure over the given cells ("dx") or facets ("ds"), for use with `compile_form`.

    It carries its entities instead of a tag, so any such measures mix in one form, and problems
    that differ only in their tags share the compiled kernels.
    """
    subdomain = _Subdomain(np.asarray(entities, np.int32).ravel())
    return ufl.Measure(kind, domain, 0, metadata, subdomain)


def compile_form(form: ufl.Form) -> fem.Form:
    """Turn a UFL form into a DOLFINx form. Use this in place of `fem.form`. Collective."""
    form = _with_numbered_subdomains(form)
    return fem.form(form, jit_comm=MPI.COMM_SELF, **kernels.compiled(form, form.signature()))


def compile_expression(expression: Expr, points: np.ndarray) -> fem.Expression:
    """Prepare an expression for evaluation at reference points."""
    expression, points = ufl.as_ufl(expression), np.ascontiguousarray(points)
    # FFCx prints the points to name the kernel, which is slow. Our own signature has them all.
    with np.printoptions(threshold=0, edgeitems=1):
        signature = compute_signature([(expression, points)], points.tobytes().hex())
        options = kernels.compiled((expression, points), signature)
        return fem.Expression(expression, points, MPI.COMM_SELF, dtype=np.float64, **options)


def evaluate(
    domain: Mesh,
    expression: Expr,
    points: np.ndarray,
    cells: np.ndarray | None = None,
) -> np.ndarray:
    """Values with shape (cells, points, *shape); by default on all owned and ghost cells."""
    if cells is None:
        cells = np.arange(len(domain.geometry.dofmaps[0]))
    return compile_expression(expression, points).eval(domain, np.asarray(cells, np.int32))


def integrate(form: ufl.Form) -> float:
    """The value of a functional, summed over the ranks."""
    if form.empty():
        return 0.0
    compiled = compile_form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def _with_numbered_subdomains(form: ufl.Form) -> ufl.Form:
    """Number the subdomains of `measure_on` as they come, and list them as DOLFINx expects."""
    numbers: dict[_Subdomain, int] = {}
    listed: dict[str, list[tuple[int, np.ndarray]]] = {}
    for integral in form.integrals():
        subdomain = integral.subdomain_data()
        if isinstance(subdomain, _Subdomain) and subdomain not in numbers:
            numbers[subdomain] = len(numbers)
            entry = (numbers[subdomain], subdomain.entities)
            listed.setdefault(integral.integral_type(), []).append(entry)
    if not numbers:
        return form
    return ufl.Form(
        [
            integral.reconstruct(
                subdomain_id=numbers.get(integral.subdomain_data(), integral.subdomain_id()),
                subdomain_data=listed.get(integral.integral_type()),
            )
            for integral in form.integrals()
        ]
    )
