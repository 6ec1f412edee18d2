"""From the sections of a problem file to the problem, for any equation."""

import itertools
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from meshes.errors import InputError
from meshes.tagged import TaggedMesh
from problems.conditions import by_key
from problems.equations import NAMES, problem_class
from problems.expression import Parameters
from problems.fields import EXACT, PerRegion
from problems.files.document import choice, folded, named_sections, table
from problems.files.entries import agreed, boundary_group, read_entry, region_group
from problems.files.finiteness import cells_of, facets_of, require_finite
from problems.formula import structure
from problems.keys import Entries, Entry, RegionEntries
from problems.problem import Problem


class Sections:
    """Reads the sections of one file. All ranks see the same file, and so raise the same errors."""

    def __init__(
        self,
        kind: type[Problem],
        mesh: TaggedMesh,
        document: Mapping[str, Any],
        parameters: Parameters,
    ) -> None:
        self._kind, self._mesh, self._document = kind, mesh, document
        self._parameters = parameters
        self._conditions = by_key(kind.conditions)

    def problem(self) -> Problem:
        """The problem, not yet checked for solvability. Collective."""
        kind, mesh = self._kind, self._mesh
        given, exact = self._regions()
        self._check_cells(given)
        self._check_cells(exact)

        chosen: dict[str, Any] = {
            key: choice(self._document[key], key, words)
            for key, words in kind.choices.items()
            if key in self._document
        }
        fields = kind.coefficients(given, chosen) | chosen | self._exact_solution(exact)
        fields["source"] = given.field("source", (0.0,) * mesh.dim if kind.is_vector else 0.0)

        boundaries = self._boundaries()
        for entries in (given.common, *given.regions.values(), *boundaries.values()):
            for entry in entries.values():
                if "exact" not in fields and _is_derived(entry.value):
                    raise InputError(
                        f'{entry.label} is "exact", so add the solution under [exact].'
                    )
        self._check_facets(boundaries, exact.effective())
        for key, condition in self._conditions.items():
            data = {tag: entries[key] for tag, entries in boundaries.items() if key in entries}
            # Tags that share a datum must share the object, to be integrated together.
            distinct = {
                structure(e.value): _resolved(e, fields.get("exact")) for e in data.values()
            }
            by_tag = {tag: distinct[structure(entry.value)] for tag, entry in data.items()}
            fields[condition.attributes.get(key, key)] = by_tag

        return kind(mesh=mesh, **fields)

    def _exact_solution(self, exact: RegionEntries) -> dict[str, Any]:
        by_region = exact.effective().values()
        if not any(by_region):
            return {}
        for key in self._kind.unknowns:
            if not all(key in entries for entries in by_region):
                raise InputError(f"The exact solution is incomplete: add '{key}' under [exact].")
        return {name: exact.field(key) for key, name in self._kind.unknowns.items()}

    def _entries(self, raw: Any, section: str, keys: Collection[str]) -> dict[str, Entry]:
        return {
            key: read_entry(value, key, section, self._mesh.dim, self._kind, self._parameters)
            for key, value in table(raw, section, keys).items()
        }

    def _regions(self) -> tuple[RegionEntries, RegionEntries]:
        """[coefficients] and [exact], each with what the regions override."""
        keys, unknowns = (*(key.name for key in self._kind.keys), "source"), self._kind.unknowns
        common = self._entries(self._document.get("coefficients", {}), "[coefficients]", keys)
        solution = self._entries(self._document.get("exact", {}), "[exact]", unknowns)

        coefficients, solutions = [], []
        for name, section, content in named_sections(self._document, "region"):
            tags = region_group(self._mesh, name)
            own = table(content, section, (*keys, "exact"))
            exact = self._entries(own.pop("exact", {}), f"{section} exact", unknowns)
            solutions.append((section, tags, exact))
            coefficients.append((section, tags, self._entries(own, section, keys)))
        return self._overridden(common, coefficients), self._overridden(solution, solutions)

    def _overridden(
        self, common: Entries, sections: Sequence[tuple[str, tuple[int, ...], Entries]]
    ) -> RegionEntries:
        claims = defaultdict(list)
        for section, tags, entries in sections:
            for tag, key in itertools.product(tags, entries):
                claims[tag, key].append((section, entries[key]))

        regions: dict[int, dict[str, Entry]] = {tag: {} for tag in self._mesh.region_tags}
        for (tag, key), found in claims.items():
            remedy = "Give the value for the larger group under [coefficients]."
            agreed([(section, entry.value) for section, entry in found], f"'{key}'", remedy)
            regions[tag][key] = found[0][1]
        return RegionEntries(self._mesh, common, regions)

    def _boundaries(self) -> dict[int, Entries]:
        """The conditions on each boundary tag that has some."""
        named, rest = defaultdict(list), []
        for name, section, content in named_sections(self._document, "boundary"):
            is_default = folded(name) == "default"
            tags = () if is_default else boundary_group(self._mesh, name)
            claim = (section, self._boundary_entries(content, section))
            if is_default:
                rest.append(claim)
            for tag in tags:
                named[tag].append(claim)
        boundaries = {}
        for tag in self._mesh.boundary_tags:
            if found := named[tag] or rest:
                values = [(s, {key: e.value for key, e in entries.items()}) for s, entries in found]
                agreed(values, "their conditions", "Use [boundary.default] for the larger group.")
                boundaries[tag] = found[0][1]
        return boundaries

    def _boundary_entries(self, content: Any, section: str) -> Entries:
        self._refuse_foreign_conditions(content, section)
        entries = self._entries(content, section, self._conditions)
        if not entries:
            keys = " or ".join(f"'{condition.key}'" for condition in self._kind.conditions)
            raise InputError(f"{section} is empty. Give {keys}, or remove it.")
        if "dirichlet" in entries:
            value = entries["dirichlet"].value
            free = [item is None for item in (value if isinstance(value, tuple) else [value])]
            if all(free):
                del entries["dirichlet"]
            elif len(entries) > 1 and not any(free):
                other = next(key for key in entries if key != "dirichlet")
                raise InputError(f"{section} has both 'dirichlet' and '{other}'. Remove one.")
        if "pressure" in entries and "neumann" in entries and entries["neumann"].value is EXACT:
            raise InputError(
                f'{section} has neumann = "exact", which is the whole traction. '
                "Remove 'pressure'."
            )
        for key in entries:
            if (needed := self._conditions[key].key) not in entries:
                raise InputError(
                    f"{section} has '{key}' without '{needed}'. Add '{needed}', or remove '{key}'."
                )
        return entries

    def _refuse_foreign_conditions(self, content: Mapping[str, Any], section: str) -> None:
        for key in sorted(set(map(folded, content)) - self._conditions.keys()):
            if owners := [name for name in NAMES if key in by_key(problem_class(name).conditions)]:
                listed = " and ".join(filter(None, [", ".join(owners[:-1]), owners[-1]]))
                raise InputError(
                    f"{section} has '{key}', which is a condition of {listed}, "
                    f"not of {self._kind.equation}. Remove it."
                )

    def _check_cells(self, given: RegionEntries) -> None:
        for (_, entry), tags in _holders(given.effective()):
            cells = cells_of(self._mesh, tags)
            require_finite(entry, self._mesh, cells, at_vertices=False)

    def _check_facets(
        self, boundaries: Mapping[int, Entries], exact: Mapping[int, Entries]
    ) -> None:
        mesh = self._mesh
        for (key, entry), tags in _holders(boundaries):
            rows = mesh.facets(tags)
            facets = facets_of(mesh, rows)
            is_essential = self._conditions[key].is_essential
            require_finite(entry, mesh, facets, at_vertices=is_essential)
            if is_essential and _is_derived(entry.value):
                for (name, solution), regions in _holders(exact):
                    if name == "u":
                        beside = rows[np.isin(mesh.regions[rows[:, 0]], regions)]
                        require_finite(solution, mesh, facets_of(mesh, beside), at_vertices=True)


def _holders(by_tag: Mapping[int, Entries]) -> list[tuple[tuple[str, Entry], list[int]]]:
    """Each key and entry with the tags on which it holds."""
    tags = defaultdict(list)
    for tag, entries in by_tag.items():
        for item in entries.items():
            tags[item].append(tag)
    return list(tags.items())


def _is_derived(value: Any) -> bool:
    return value is EXACT or (isinstance(value, tuple) and EXACT in value)


def _resolved(entry: Entry, exact: Any) -> Any:
    """A datum in which single components that are "exact" have become formulas."""
    if entry.value is EXACT or not _is_derived(entry.value):
        return entry.value
    if isinstance(exact, PerRegion):
        raise InputError(
            f"{entry.label} cannot take one component from an exact solution that differs "
            "between regions. Give its formula."
        )
    return tuple(u if item is EXACT else item for item, u in zip(entry.value, exact, strict=True))
