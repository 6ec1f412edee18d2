"""Compiling and evaluating UFL. A form that recurs on every level is compiled only once."""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ffcx.naming import compute_signature
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_constants

from numerics.branches import Shapes, branch, shapes_among, shapes_in
from numerics.kernel_cache import Kernel, compiled
from numerics.quadrature import gauss

type Expr = ufl.core.expr.Expr

# The key of a measure's metadata that fixes the degree of its rule on curved cells.
CURVED_DEGREE = "curved_degree"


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
    if (shapes := shapes_among(form.constants())) is not None:
        form = _split_by_shape(form, shapes)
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


def compile_expression(expression: Expr, points: np.ndarray) -> "fem.Expression | _Branches":
    """Prepare an expression for evaluation at reference points, of shape (points, dim)."""
    expression, points = ufl.as_ufl(expression), np.ascontiguousarray(np.atleast_2d(points))
    if (shapes := shapes_in(expression)) is not None:
        return _Branches(expression, points, shapes)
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


class _Branches:
    """An expression with a kernel for each shape of cell, compiled when it is first needed."""

    def __init__(self, expression: Expr, points: np.ndarray, shapes: Shapes) -> None:
        self._shape, self._is_curved = (len(points), *expression.ufl_shape), shapes.is_curved
        self._compiled = functools.cache(
            lambda curved: compile_expression(branch(expression, curved=curved), points)
        )

    def eval(self, domain: Mesh, cells: np.ndarray) -> np.ndarray:
        values = np.empty((len(cells), *self._shape))
        for curved in (False, True):
            if (chosen := self._is_curved[cells] == curved).any():
                values[chosen] = self._compiled(curved).eval(domain, cells[chosen])
        return values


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


def _split_by_shape(form: ufl.Form, shapes: Shapes) -> ufl.Form:
    """Each integral with branches as two: over straight cells, and over curved ones."""

    @functools.cache
    def parts(kind: str, whole: _Subdomain | None) -> list[_Subdomain]:
        return [*map(_Subdomain, shapes.split(kind, None if whole is None else whole.entities))]

    integrals = []
    for integral in form.integrals():
        integrand, metadata = integral.integrand(), dict(integral.metadata())
        degree = metadata.pop(CURVED_DEGREE, None)
        if shapes_in(integrand) is None:
            integrals.append(integral.reconstruct(metadata=metadata))
            continue
        straight, curved = (branch(integrand, curved=curved) for curved in (False, True))
        if degree is None and "quadrature_rule" not in metadata:
            degree = metadata.get("quadrature_degree")
            if degree is None:
                degree = estimate_total_polynomial_degree(expand_derivatives(straight))
            degree += shapes.order  # nothing is a polynomial there
        rules = metadata, metadata if degree is None else _rule(integral, degree)
        subdomains = parts(integral.integral_type(), integral.subdomain_data())
        integrals += [
            integral.reconstruct(own, subdomain_id=0, metadata=rule, subdomain_data=subdomain)
            for own, rule, subdomain in zip((straight, curved), rules, subdomains, strict=True)
        ]
    return ufl.Form(integrals)


def _rule(integral: ufl.Integral, degree: int) -> dict[str, Any]:
    """The metadata of a rule with positive weights."""
    if integral.integral_type() != "cell":
        return {"quadrature_degree": degree}
    return gauss(basix.CellType[integral.ufl_domain().ufl_cell().cellname], degree).metadata()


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
