"""The problem file: a TOML file that names a mesh and gives the data on its groups."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.read import read_mesh
from meshes.tagged import TaggedMesh
from problems.continuity import dirichlet_jump
from problems.equations import NAMES, problem_class
from problems.equations.stokes import FORMS
from problems.fields import EXACT, PerRegion
from problems.files.coefficients import KEYS, coefficient_fields, field_of
from problems.files.document import as_table, choice, folded, load, locate, read_text, table
from problems.files.entries import Entry, agreed, boundary_group, read_entry, region_group
from problems.files.finiteness import cells_of, facets_of, pole, require_finite
from problems.problem import Problem

_TOP_LEVEL = ("equation", "mesh", "facets", "form", "coefficients", "region", "boundary", "exact")

type Entries = dict[str, Entry]


@dataclass(frozen=True)
class ProblemFile:
    """A problem, not yet checked for solvability, and where it came from.

    Attributes:
        problem: The problem.
        text: The decoded text of the file.
        mesh_path: The mesh file.
        notices: What the user should know of how both files were read.
    """

    problem: Problem
    text: str
    mesh_path: Path
    notices: tuple[str, ...]


def read_problem(comm: MPI.Comm, path: Path | str) -> ProblemFile:
    """Read a problem file and its mesh. Only rank 0 opens them. Collective."""
    path = Path(path)
    try:
        text, notices = on_root(comm, lambda: read_text(path))
        document = table(load(text), "the top level", _TOP_LEVEL)
        for key, example in (("equation", "poisson"), ("mesh", "part.msh")):
            if key not in document:
                raise InputError(f"'{key}' is missing. Put {key} = \"{example}\" at the top.")
        equation = choice(document["equation"], "equation", NAMES)
        keys = [key for key in ("mesh", "facets") if key in document]
        files = on_root(comm, lambda: [locate(document[key], key, path.parent) for key in keys])
        mesh = read_mesh(comm, *files)
        problem = _Reader(equation, mesh, document).problem()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    notices += mesh.features.notices
    if problem.caveat:
        notices.append(f"No guarantee: {problem.caveat}.")
    return ProblemFile(problem, text, files[0], tuple(notices))


class _Reader:
    """Reads the sections of one file. All ranks see the same file, and so raise the same errors."""

    def __init__(self, equation: str, mesh: TaggedMesh, document: Mapping[str, Any]) -> None:
        self._equation, self._mesh, self._document = equation, mesh, document
        self._kind = problem_class(equation)
        self._unknowns = ("u", "p") if equation == "stokes" else ("u",)
        self._caveats: list[str] = []

    def problem(self) -> Problem:
        mesh, document = self._mesh, self._document
        keys = (*KEYS[self._equation], "source")
        common = self._entries(document.get("coefficients", {}), "[coefficients]", keys)
        solution = self._entries(document.get("exact", {}), "[exact]", self._unknowns)
        regions, exact = self._regions(keys)
        self._check_cells(common, regions)
        self._check_cells(solution, exact)

        zero = (0.0,) * mesh.dim if self._kind.is_vector else 0.0
        fields = coefficient_fields(self._equation, mesh, common, regions)
        fields["source"] = field_of("source", zero, mesh, common, regions)
        solutions = {tag: solution | own for tag, own in exact.items()}
        if any(solutions.values()):
            for key, name in zip(self._unknowns, ("exact", "exact_pressure"), strict=False):
                if not all(key in entries for entries in solutions.values()):
                    raise InputError(
                        f"The exact solution is incomplete: add '{key}' under [exact]."
                    )
                fields[name] = field_of(key, None, mesh, solution, exact)
        if "form" in document:
            if self._equation != "stokes":
                raise InputError("'form' belongs to the equation stokes. Remove it.")
            fields["form"] = choice(document["form"], "form", FORMS)

        boundaries = self._boundaries()
        for entries in (common, *regions.values(), *boundaries.values()):
            for entry in entries.values():
                if "exact" not in fields and _is_derived(entry.value):
                    raise InputError(
                        f'{entry.label} is "exact", so add the solution under [exact].'
                    )
        self._check_facets(boundaries, solutions)
        for key in ("dirichlet", "neumann"):
            data = {tag: entries[key] for tag, entries in boundaries.items() if key in entries}
            # Tags that share a datum must share the object, to be integrated together.
            distinct = {e.value: _resolved(e, fields.get("exact")) for e in data.values()}
            fields[key] = {tag: distinct[entry.value] for tag, entry in data.items()}

        problem = self._kind(mesh=mesh, **fields)
        if self._equation != "eddy" and (jump := dirichlet_jump(problem)):
            self._caveats.append(jump)
        return replace(problem, caveat="; ".join(self._caveats) or None)

    def _entries(self, raw: Any, section: str, keys: tuple[str, ...]) -> Entries:
        return {
            key: read_entry(value, key, section, self._mesh.dim, self._kind.is_vector)
            for key, value in table(raw, section, keys).items()
        }

    def _sections(self, kind: str) -> list[tuple[str, str, Any]]:
        """The name, the heading and the content of each [kind.name]."""
        found = as_table(self._document.get(kind, {}), f"[{kind}.NAME]")
        if not all(isinstance(content, dict) for content in found.values()):
            raise InputError(f"Each {kind} needs a section of its own, headed [{kind}.NAME].")
        return [(name, f"[{kind}.{name[:60]}]", content) for name, content in found.items()]

    def _regions(self, keys: tuple[str, ...]) -> tuple[dict[int, Entries], dict[int, Entries]]:
        """For every region tag, what overrides [coefficients], and what overrides [exact]."""
        claims = defaultdict(list)
        for name, section, content in self._sections("region"):
            tags = region_group(self._mesh, name)
            own = table(content, section, (*keys, "exact"))
            solution = self._entries(own.pop("exact", {}), f"{section} exact", self._unknowns)
            for part, entries in enumerate((self._entries(own, section, keys), solution)):
                for key, entry in entries.items():
                    for tag in tags:
                        claims[part, tag, key].append((section, entry))
        parts: list[dict[int, Entries]] = [
            {tag: {} for tag in self._mesh.region_tags} for _ in range(2)
        ]
        for (part, tag, key), found in claims.items():
            remedy = "Give the value for the larger group under [coefficients]."
            agreed([(section, entry.value) for section, entry in found], f"'{key}'", remedy)
            parts[part][tag][key] = found[0][1]
        return parts[0], parts[1]

    def _boundaries(self) -> dict[int, Entries]:
        """The conditions on each boundary tag that has some."""
        named, rest = defaultdict(list), []
        for name, section, content in self._sections("boundary"):
            is_default = folded(name) == "default"
            tags = () if is_default else boundary_group(self._mesh, name)
            claim = (section, self._conditions(content, section))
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

    def _conditions(self, content: Any, section: str) -> Entries:
        entries = self._entries(content, section, ("dirichlet", "neumann"))
        if not entries:
            raise InputError(f"{section} is empty. Give 'dirichlet' or 'neumann', or remove it.")
        if "dirichlet" in entries:
            value = entries["dirichlet"].value
            free = [item is None for item in (value if isinstance(value, tuple) else [value])]
            if all(free):
                del entries["dirichlet"]
            elif "neumann" in entries and not any(free):
                raise InputError(f"{section} has both 'dirichlet' and 'neumann'. Remove one.")
        return entries

    def _check_cells(self, common: Entries, regions: Mapping[int, Entries]) -> None:
        for (key, entry), tags in _holders({t: common | own for t, own in regions.items()}):
            cells = cells_of(self._mesh, tags)
            require_finite(entry, self._mesh, cells, at_vertices=False)
            if key == "source" and (point := pole(entry, self._mesh, cells)):
                self._caveats.append(f"{entry.label} is not square-integrable at {point}")

    def _check_facets(
        self, boundaries: Mapping[int, Entries], exact: Mapping[int, Entries]
    ) -> None:
        mesh = self._mesh
        for (key, entry), tags in _holders(boundaries):
            rows = mesh.facets(tags)
            facets = facets_of(mesh, rows)
            require_finite(entry, mesh, facets, at_vertices=key == "dirichlet")
            if key == "neumann" and (point := pole(entry, mesh, facets)):
                self._caveats.append(f"{entry.label} is not square-integrable at {point}")
            if key == "dirichlet" and _is_derived(entry.value):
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
