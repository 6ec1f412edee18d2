"""The problem file: a TOML file that names a mesh and gives the data on its groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from meshes.cad import is_geometry
from meshes.errors import InputError
from meshes.parallel import on_root
from meshes.read import read_tagged
from meshes.straighten import straightened
from meshes.tagged import TaggedMesh
from meshes.user_meshes import with_numbered_groups
from problems.equations import NAMES, problem_class
from problems.expression import Parameters
from problems.files.document import choice, load, locate, read_text, table
from problems.files.meshing import read_geometry, read_meshing, wants_curved
from problems.files.parameters import read_parameters
from problems.files.quantities import read_quantities
from problems.files.sections import Sections
from problems.problem import Problem

_FILES = ("mesh", "facets")
_MESHING = ("curved", "meshing")
_SECTIONS = ("parameters", "coefficients", "region", "boundary", "exact", "quantity")
# Only beside a DOLFINx mesh.
_TAGS = ("cell_tags", "facet_tags")


@dataclass(frozen=True)
class ProblemFile:
    """A problem, not yet checked for solvability, and where it came from.

    Attributes:
        problem: The problem.
        text: The decoded text of the file, if there is one.
        mesh_path: The mesh or geometry file, if there is one.
        notices: What the user should know of how both files were read.
        document: Its keys as plain data, without the mesh and its tags.
        parameters: The values of [parameters] that hold, by their names as typed there.
    """

    problem: Problem
    text: str | None
    mesh_path: Path | None
    notices: tuple[str, ...]
    document: Mapping[str, Any]
    parameters: Mapping[str, float]


def read_problem(
    comm: MPI.Comm,
    path: Path | str,
    overrides: Mapping[str, Any] | None = None,
    *,
    may_curve: bool = True,
) -> ProblemFile:
    """Read a problem file and its mesh. Only rank 0 opens them. Collective.

    `overrides` and `may_curve` are those of `read_document`.
    """
    path = Path(path)
    try:
        text, notices = on_root(comm, lambda: read_text(path))
        file = read_document(comm, load(text), path.parent, overrides, may_curve=may_curve)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(file, text=text, notices=(*notices, *file.notices))


def read_document(
    comm: MPI.Comm,
    document: Mapping[str, Any],
    folder: Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    may_curve: bool = True,
) -> ProblemFile:
    """The problem with a file's keys. Collective.

    Args:
        comm: The ranks, unless the mesh brings its own.
        document: The keys. `mesh` may be a DOLFINx mesh, with `cell_tags` and `facet_tags`.
        folder: What paths are relative to.
        overrides: Numbers or formulas in place of those in [parameters]. A name that is not
            there is left to the caller.
        may_curve: False straightens curved cells, as `curved = false` does.
    """
    owners = {key: name for name in NAMES for key in problem_class(name).choices}
    has_domain = any(isinstance(value, Mesh) for value in document.values())
    keys = ("equation", *_FILES, *_MESHING, *owners, *_SECTIONS, *(_TAGS if has_domain else ()))
    document = table(_plain(document), "the top level", keys)
    for key, example in (("equation", "poisson"), ("mesh", "part.msh")):
        if key not in document:
            raise InputError(f"'{key}' is missing. Put {key} = \"{example}\" at the top.")

    kind = problem_class(choice(document["equation"], "equation", NAMES))
    for key in sorted(owners.keys() & document.keys() - kind.choices.keys()):
        raise InputError(f"'{key}' belongs to the equation {owners[key]}. Remove it.")

    values = read_parameters(document.get("parameters", {}), _plain(overrides or {}))
    parameters = {name.lower(): value for name, value in values.items()}
    mesh, mesh_path = _mesh(comm, document, folder, parameters, may_curve)
    problem = Sections(kind, mesh, document, parameters).problem()
    quantities, moves = read_quantities(kind, mesh, document, parameters)
    problem = replace(problem, quantities=quantities)
    notices = (*mesh.features.notices, *moves)
    if problem.dirichlet_jump:
        notices += (f"No guarantee: {problem.dirichlet_jump}.",)
    data = {key: value for key, value in document.items() if key not in ("mesh", *_TAGS)}
    return ProblemFile(problem, None, mesh_path, notices, data, values)


def _mesh(
    comm: MPI.Comm,
    document: Mapping[str, Any],
    folder: Path,
    parameters: Parameters,
    may_curve: bool,
) -> tuple[TaggedMesh, Path | None]:
    curved = wants_curved(document) and may_curve
    if isinstance(document["mesh"], Mesh):
        if "facets" in document:
            raise InputError("'facets' names a file. Beside a DOLFINx mesh, give 'facet_tags'.")
        for key in _TAGS:
            if not isinstance(document.get(key), MeshTags | None):
                raise InputError(f"'{key}' must be a dolfinx.mesh.MeshTags.")
        read_meshing(document, None, parameters)
        mesh = with_numbered_groups(document["mesh"], *map(document.get, _TAGS))
        return straightened(mesh) if mesh.curving and not curved else mesh, None
    keys = [key for key in _FILES if key in document]
    files = on_root(comm, lambda: [locate(document[key], key, folder) for key in keys])
    meshing = read_meshing(document, files[0], parameters)
    if is_geometry(files[0]):
        return read_geometry(comm, files[0], meshing, curved=curved)[0], files[0]
    return read_tagged(comm, *files, curved=curved), files[0]


def _plain(value: Any) -> Any:
    """What Python programs write, in the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value
