"""The values in a problem file's sections, and the part of the mesh on which each holds."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from problems.conditions import by_key
from problems.expression import DECIMAL_COMMA, Parameters, Scalar, parse, shown
from problems.fields import EXACT
from problems.files.document import folded
from problems.formula import COORDINATES, NORMAL, Formula, structure
from problems.keys import Entry
from problems.problem import Problem

_EMPTY_GROUP = "Check it in the mesher; Gmsh's 'Save all' empties the groups in format 2.2."


def read_entry(
    raw: Any, key: str, section: str, dim: int, kind: type[Problem], parameters: Parameters
) -> Entry:
    """Parse the value of a key, and check its shape.

    Args:
        raw: The value as TOML has it.
        key: The key.
        section: The section, as messages show it.
        dim: The dimension of the mesh.
        kind: The equation.
        parameters: The numbers that formulas may use by name.
    """
    label = f"{section} {key}"
    condition = by_key(kind.conditions).get(key)
    is_datum = key == "source" or (condition is not None and condition.is_derivable)
    is_essential = condition is not None and condition.is_essential
    variables = COORDINATES[:dim]
    if condition is not None and not is_essential:
        variables += NORMAL[:dim]

    def scalar(item: Any) -> Scalar:
        if _word(item) in ("exact", "free"):
            raise InputError(
                f'{label} cannot be "{_word(item)}" here. "exact" stands for a whole source, '
                'dirichlet or neumann, and "free" for a component of a dirichlet vector.'
            )
        return read_scalar(item, label, variables, parameters)

    def component(item: Any) -> Any:
        words = {"free": None, "exact": EXACT} if is_essential else {}
        return words[_word(item)] if _word(item) in words else scalar(item)

    if is_datum and _word(raw) == "exact":
        return Entry(label, EXACT)
    if kind.is_vector and (is_datum or key == "u"):
        if not isinstance(raw, list) and structure(scalar(raw)) == 0:
            raw = [0] * dim
        require_length(
            raw, dim, f"{label} must be a vector of {dim} components, as in {[0] * dim}."
        )
        return Entry(label, tuple(map(component, raw)))
    matrices = [known.name for known in kind.keys if known.may_be_matrix]
    if key in matrices and isinstance(raw, list):
        rule = f"{label} must be a number, a formula or a {dim} × {dim} matrix: an array of rows."
        for row in (raw, *raw):
            require_length(row, dim, rule)
        return Entry(label, tuple(tuple(map(scalar, row)) for row in raw))
    return Entry(label, scalar(raw))


def read_scalar(raw: Any, label: str, variables: Sequence[str], parameters: Parameters) -> Scalar:
    """Parse a number, or a formula in some variables."""
    if type(raw) not in (int, float, str):
        raise InputError(f"{label} needs a number or a formula, not {shown(str(raw))}.")
    return parse(str(raw), label, variables, parameters)


def read_number(raw: Any, label: str, parameters: Parameters) -> float:
    """Parse a number, or a formula in parameters alone."""
    number = read_scalar(raw, label, (), parameters)
    assert isinstance(number, float)
    return float(number)


def formulas(value: Any) -> Iterator[Formula]:
    """The formulas in an entry's value."""
    if isinstance(value, tuple):
        for item in value:
            yield from formulas(item)
    elif isinstance(value, Formula):
        yield value


def region_group(mesh: TaggedMesh, name: str) -> tuple[int, ...]:
    """The tags of the region with this name or number."""
    if tags := _group(mesh.features.region_names, "region", name):
        return tags
    raise InputError(f"The group '{name}' holds no cell. {_EMPTY_GROUP}")


def boundary_group(mesh: TaggedMesh, name: str) -> tuple[int, ...]:
    """The tags of the boundary with this name or number."""
    tags = _group(mesh.features.boundary_names, "boundary", name, ["default"])
    if not tags:
        raise InputError(
            f"The group '{name}' holds no boundary {'line' if mesh.dim == 2 else 'face'}, so it "
            f"cannot carry a condition. {_EMPTY_GROUP}"
        )
    if inside := set(tags) - set(mesh.boundary_tags):
        raise InputError(
            f"The group '{name}' lies {'partly ' * (len(inside) < len(tags))}in the interior of "
            "the domain, where no boundary condition can hold. Remove its section, make a group "
            "of the outer part alone, or cut the mesh open there."
        )
    return tags


def agreed(claims: Iterable[tuple[str, Any]], what: str, remedy: str) -> None:
    """Refuse sections that say different things about the same cells or facets."""
    (first, value), *others = claims
    for other, other_value in others:
        if other_value != value:
            raise InputError(f"{first} and {other} overlap, and differ in {what}. {remedy}")


def spelling(name: str, names: Collection[str]) -> str | None:
    """The one of some names that is meant: the same, or else the only one in another case."""
    alike = [name] if name in names else [n for n in names if folded(n) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def _group(
    names: Mapping[str, tuple[int, ...]], kind: str, name: str, further: Sequence[str] = ()
) -> tuple[int, ...]:
    if (known := spelling(name, names)) is None:
        raise unknown(kind, name[:60], [*names, *further])
    return names[known]


def _word(item: Any) -> str:
    return item.strip().lower() if isinstance(item, str) else ""


def require_length(raw: Any, length: int, rule: str) -> None:
    """Refuse what is not an array of this length."""
    if not isinstance(raw, list) or len(raw) != length:
        too_long = isinstance(raw, list) and len(raw) > length
        raise InputError(f"{rule} {DECIMAL_COMMA}" if too_long else rule)
