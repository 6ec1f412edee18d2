"""Compiling and evaluating UFL. A form that recurs on every level is compiled only once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ffcx.naming import compute_signature
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants

from numerics.kernel_cache import Kernel, compiled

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
    kernel = compiled(form, form.signature())
    (domain,) = form.subdomain_data()
    coefficients = form.coefficients()
    return fem.Form(
        fem.form_cpp_class(np.float64)(
            [kernel.address],
            [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
            [coefficients[i]._cpp_object for i in kernel.coefficient_positions],
            [constant._cpp_object for constant in form.constants()],
            _integration_domains(form),
            [],  # no maps between meshes
            domain.ufl_cargo(),
        )
    )


def compile_expression(expression: Expr, points: np.ndarray) -> fem.Expression:
    """Prepare an expression for evaluation at reference points, of shape (points, dim)."""
    expression, points = ufl.as_ufl(expression), np.ascontiguousarray(np.atleast_2d(points))
    # FFCx prints the points to name the kernel, which is slow. Our own signature has them all.
    with np.printoptions(threshold=0, edgeitems=1):
        signature = compute_signature([(expression, points)], points.tobytes().hex())
        return _Expression(expression, compiled((expression, points), signature))


class _Expression(fem.Expression):
    """An expression with a given kernel. DOLFINx's constructor always compiles one itself."""

    def __init__(self, expression: Expr, kernel: Kernel) -> None:
        coefficients = extract_coefficients(expression)
        spaces = [a.ufl_function_space()._cpp_object for a in extract_arguments(expression)]
        self._ufl_expression = expression
        (self._argument_space,) = spaces or [None]
        self._cpp_object = cpp.fem.create_expression_float64(
            kernel.address,
            [coefficients[i]._cpp_object for i in kernel.coefficient_positions],
            [constant._cpp_object for constant in extract_constants(expression)],
            [],  # no maps between meshes
            self._argument_space,
        )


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
    functional = compile_form(form)
    return functional.mesh.comm.allreduce(fem.assemble_scalar(functional))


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


def _integration_domains(form: ufl.Form) -> dict[fem.IntegralType, list[tuple[int, np.ndarray]]]:
    """For each type of integral, the numbers of its subdomains with their cells or facets."""
    domains = {}
    for name in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        kind, integrals = fem.IntegralType[name], form.integrals_by_type(name)
        given = [i.subdomain_data() for i in integrals if i.subdomain_data() is not None]
        if any(data is not given[0] for data in given):
            raise ValueError(f"The {name} integrals of a form must share their subdomain data.")
        numbers = sorted({i.subdomain_id() for i in integrals} - {"everywhere"})
        domains[kind] = get_integration_domains(kind, given[0] if given else None, numbers)
    return domains
