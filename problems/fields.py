"""Data as users give them, independent of the mesh, and their UFL form on a given mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError
from meshes.parallel import anywhere
from meshes.tagged import TaggedMesh
from numerics.forms import Expr
from numerics.pullback import values_at
from numerics.spaces import cellwise
from problems import formula

type Formula = Callable[[ufl.SpatialCoordinate], Any]
# In a Dirichlet vector, None leaves a component free.
type Value = float | Formula | Sequence[Value | None] | np.ndarray


@dataclass(frozen=True)
class PerRegion:
    """A value for each region tag of the mesh."""

    values: Mapping[int, Any]  # a Value; in a source also EXACT


class FromExact:
    """The type of EXACT, which stands for data that are derived from the exact solution."""


EXACT = FromExact()

type Field = Value | PerRegion
type Datum = Field | FromExact


def is_constant(field: Datum | None) -> bool:
    """Whether a field is made of numbers alone, and so is constant on each region."""
    if isinstance(field, PerRegion):
        return all(map(is_constant, field.values.values()))
    if isinstance(field, Sequence):
        return all(map(is_constant, field))
    return not callable(field) and field is not EXACT


def is_zero(field: Datum | None) -> bool:
    """Whether a field is made of zeros alone."""
    if isinstance(field, PerRegion):
        return all(map(is_zero, field.values.values()))
    if isinstance(field, Sequence):
        return all(map(is_zero, field))
    return is_constant(field) and not np.any(np.asarray(field))


def is_adjustable(*fields: object) -> bool:
    """Whether any of some fields holds a number that follows from parameters."""

    def holds(field: object) -> bool:
        if isinstance(field, PerRegion):
            return is_adjustable(*field.values.values())
        if isinstance(field, formula.Formula):
            return is_adjustable(field.tree)
        return (
            is_adjustable(*field)
            if isinstance(field, tuple)
            else isinstance(field, formula.Adjustable)
        )

    return any(map(holds, fields))


def identity(datum: Datum) -> object:
    """A key that is equal for data which can be integrated together."""
    return formula.structure(datum) if isinstance(datum, int | float) else (id(datum),)


def on_mesh(field: Field, mesh: TaggedMesh, shape: tuple[int, ...] | None = None) -> Expr:
    """The UFL form of a field. Numbers become coefficients, so they never cause a compilation.

    Args:
        field: The field. Free components count as zero.
        mesh: The mesh.
        shape: If given, the number 0 stands for the zero of this shape.
    """
    if shape and is_zero(field):
        field = np.zeros(shape)
    if not isinstance(field, PerRegion):
        if is_constant(field):
            return fem.Constant(mesh.domain, _numbers(field))
        return _formula(field, mesh)
    if is_constant(field):
        return cellwise(mesh, _by_region(field, mesh))
    regions = cellwise(mesh, mesh.regions)
    pieces = _same_shape([on_mesh(value, mesh, shape) for value in field.values.values()])
    result = pieces[0]
    for tag, piece in list(zip(field.values, pieces, strict=True))[1:]:
        result = ufl.conditional(ufl.eq(regions, tag), piece, result)
    return result


def sample(field: Field, mesh: TaggedMesh) -> np.ndarray:
    """Values with shape (cells, points, *shape): one point if constant, else a lattice.

    The lattice stays a hair inside the cell, so a jump along a facet is seen from one side.
    """
    if isinstance(field, PerRegion) and is_constant(field):
        return _by_region(field, mesh)[:, None]
    if is_constant(field):
        value = _numbers(field)
        return np.broadcast_to(value, (len(mesh.regions), 1, *value.shape))
    return on_lattice(on_mesh(field, mesh), mesh.physical)


def on_lattice(expression: Expr, mesh: TaggedMesh, cells: np.ndarray | None = None) -> np.ndarray:
    """An expression on the lattice of `sample`."""
    lattice = basix.create_lattice(mesh.cell, 4, basix.LatticeType.equispaced, True)
    return values_at(mesh, expression, lattice + 1e-9 * (lattice.mean(axis=0) - lattice), cells)


def require(
    key: str, field: Field, mesh: TaggedMesh, holds: Callable[[np.ndarray], Any], what: str
) -> None:
    """Refuse a scalar coefficient unless its values are finite and pass a test everywhere."""
    values = sample(field, mesh)
    if values.ndim > 2:
        raise InputError(f"'{key}' must be a number or a formula, not an array.")
    refuse_where(
        ~(np.isfinite(values) & holds(values)).all(axis=1), mesh, f"'{key}' must be {what}"
    )


def require_positive(key: str, field: Field, mesh: TaggedMesh) -> None:
    """Refuse a scalar coefficient unless it is positive and finite everywhere."""
    require(key, field, mesh, lambda values: values > 0, "positive")


def refuse_where(bad: np.ndarray, mesh: TaggedMesh, rule: str) -> None:
    """Raise an error that names the region, if a rule is broken on some cell. Collective."""
    if anywhere(mesh.comm, bad):
        tag = min(np.concatenate(mesh.comm.allgather(np.unique(mesh.regions[bad]))))
        names = [name for name, tags in mesh.features.region_names.items() if tag in tags]
        where = f" in region '{names[0] if names else tag}'" if len(mesh.region_tags) > 1 else ""
        raise InputError(f"{rule}, but it is not{where}.")


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, Sequence):
        return np.array([_numbers(entry) for entry in value])
    return np.asarray(0.0 if value is None else value, float, order="C")


def _by_region(field: PerRegion, mesh: TaggedMesh) -> np.ndarray:
    tags = sorted(field.values)
    table = np.array(_same_shape([_numbers(field.values[tag]) for tag in tags]))
    return table[np.searchsorted(tags, mesh.regions)]


def _same_shape(values: list[Any]) -> list[Any]:
    """Beside a matrix, a scalar stands for that multiple of the identity; beside a vector, 0."""
    shapes = [np.shape(v) if isinstance(v, np.ndarray) else v.ufl_shape for v in values]
    shape = max(shapes, key=len)
    unit = np.eye(shape[0]) if len(shape) == 2 else np.ones(shape)
    if not isinstance(values[0], np.ndarray) and shape:
        unit = ufl.as_tensor(unit.tolist())
    return [v if own == shape else v * unit for v, own in zip(values, shapes, strict=True)]


def _formula(value: Any, mesh: TaggedMesh) -> Expr:
    if callable(value):
        value = value(ufl.SpatialCoordinate(mesh.domain))
    if isinstance(value, Sequence):
        return ufl.as_tensor(
            [e if isinstance(e, ufl.core.expr.Expr) else _formula(e, mesh) for e in value]
        )
    return anchored(0.0 if value is None else value, mesh)


def anchored(expression: Any, mesh: TaggedMesh) -> Expr:
    """An expression that UFL has folded to numbers as a constant on the mesh; any other as is."""
    expression = ufl.as_ufl(expression)
    if ufl.domain.extract_domains(expression):
        return expression
    shape = expression.ufl_shape
    values = [float(expression[index] if index else expression) for index in np.ndindex(shape)]
    return fem.Constant(mesh.domain, np.reshape(values, shape))
