"""A first problem file for a mesh or a geometry, which lists its groups and runs as it is."""

import inspect
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from meshes.cad import MAX_ORDER, Entity, Meshing, is_geometry
from meshes.errors import InputError
from meshes.location import facet_depths
from meshes.parallel import first_point, largest, on_root
from meshes.read import read_tagged
from meshes.tagged import TaggedMesh
from problems.conditions import Pressure, Robin
from problems.equations import NAMES, problem_class
from problems.files.document import choice, folded
from problems.files.entities import entity_notes
from problems.files.meshing import read_geometry
from problems.files.places import outer_groups, qualified
from problems.problem import Problem


def write_template(
    comm: MPI.Comm,
    mesh_path: Path | str,
    equation: str = "poisson",
    target: Path | str | None = None,
    say: Callable[[str], None] = lambda line: None,
) -> Path:
    """Write the file, by default beside the mesh and named after it. Collective.

    `say` gets the notices, and a line for each group that a geometry was given.
    """
    kind = problem_class(choice(equation, "equation", NAMES))
    if is_geometry(mesh_path):
        mesh, entities = read_geometry(comm, mesh_path, Meshing(), curved=True)
    else:
        mesh, entities = read_tagged(comm, mesh_path, curved=True), ()
    kind.check_mesh(mesh)
    path = Path(mesh_path).with_suffix(".toml") if target is None else Path(target)
    # Resolve the folders only: the mesh may be a link to a file with another ending.
    folder = os.path.relpath(Path(mesh_path).parent.resolve(), path.parent.resolve())
    text = "\n".join(_lines(mesh, Path(folder, Path(mesh_path).name), kind, entities)) + "\n"
    on_root(comm, lambda: _write_new(path, text))
    for notice in mesh.features.notices:
        say(f"Note: {notice}")
    for section, dim in (("region", mesh.dim), ("boundary", mesh.dim - 1)):
        for number, note in entity_notes(entities, dim).items():
            is_inside = section == "boundary" and number not in outer_groups(mesh)
            say(f"{'interface' if is_inside else section:<9} {number:>3}  {note}")
    return path


def _write_new(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"'{path}' exists, and is kept. Move it, or name another file.") from None
    except OSError as error:
        raise InputError(f"Cannot write '{path}': {error.strerror}. Name another file.") from None


def _lines(
    mesh: TaggedMesh, mesh_path: Path, kind: type[Problem], entities: Sequence[Entity]
) -> Iterator[str]:
    def datum(first: str, rest: str = "0") -> str:
        return f"[{', '.join([first] + [rest] * (mesh.dim - 1))}]" if kind.is_vector else first

    examples = [key for key in kind.keys if key.example is not None]
    coefficients = [(f"{key.name} = {key.example}", key.note) for key in examples]
    source = datum(kind.example_source)
    regions, sides = (entity_notes(entities, dim) for dim in (mesh.dim, mesh.dim - 1))

    yield f"# {inspect.getdoc(inspect.getmodule(kind))}"
    yield f"# The mesh is {mesh.dim}D, and has {mesh.num_global} cells."
    yield '# A value is a number, or a formula in the coordinates such as "2 * sin(pi * x)".'
    yield f'equation = "{kind.equation}"'
    yield _noted(f"mesh = {_quoted(mesh_path.as_posix())}", "relative to this file")
    if "model" in kind.choices and mesh.dim == 2:
        yield _noted('# model = "plane_stress"', "a thin plate; the default is plane_strain")
    yield ""
    if is_geometry(mesh_path):
        size = largest(mesh.comm, mesh.geometry.diameters)
        yield _noted("# [meshing]", "the first mesh, which the run refines where it matters")
        yield _noted(f"# size = {size:.2g}", "the largest cell size")
        yield _noted(f"# order = {MAX_ORDER}", "of curved cells; 1 makes them straight")
        yield ""
    yield _noted("# [parameters]", 'names for formulas, as in "2 * scale"')
    yield _noted("# scale = 1", "--set scale=3 overrides it")
    yield ""
    yield _noted("[coefficients]", "hold wherever a region does not override them")
    yield from (_noted(*line) for line in coefficients)
    yield f"source = {source}"

    for name, note in _groups(mesh.features.region_names):
        yield ""
        yield _noted(f"# [region.{name}]", regions.get(name, note))
        yield f"# {coefficients[0][0] if coefficients else f'source = {source}'}"

    yield ""
    yield _noted("[boundary.default]", "all of the boundary that no other section covers")
    yield f"dirichlet = {datum('0')}"
    if Robin in kind.conditions:
        yield _noted("# robin = 10", "in place of dirichlet, convection with this h ≥ 0:")
        yield _noted("# ambient = 20", "K∇u·n + h (u − ambient) = neumann")
    names, outer = mesh.features.boundary_names, outer_groups(mesh)
    usable = {name: tags for name, tags in names.items() if name in outer}
    for name, note in _groups({n: tags for n, tags in usable.items() if folded(n) != "default"}):
        yield ""
        yield _noted(f"# [boundary.{name}]", sides.get(name, note))
        yield _noted(f"# neumann = {datum('0')}", "outward flux or traction; or give dirichlet")
        if Pressure in kind.conditions:
            yield _noted("# pressure = 1", "pushes along the inner normal")
    if others := [_key(name) for name in names if name not in usable]:
        yield ""
        yield f"# Not on the boundary, and so not for conditions: {', '.join(others)}"
        yield from (f"#   {name}: {sides[name]}" for name in others if name in sides)

    yield from _quantities(mesh, kind)

    yield ""
    yield _noted("# [exact]", "if the solution is known, the true error is shown")
    yield "# u = " + datum('"..."', '"..."')
    yield from (f'# {name} = "..."' for name in kind.unknowns if name != "u")


def _quantities(mesh: TaggedMesh, kind: type[Problem]) -> Iterator[str]:
    fields = kind.scalar_fields(mesh.dim)
    anywhere = [name for name, field in fields.items() if not field.is_boundary_only]
    on_boundaries = [name for name in fields if name not in anywhere]

    yield ""
    yield f"# Numbers to report. The fields are {', '.join(anywhere)}."
    yield "# [quantity.average]"
    yield _noted(f'# mean = "{anywhere[0]}"', "or integral, maximum, minimum")
    if regions := [name for name, tags in mesh.features.region_names.items() if tags]:
        over = qualified(mesh, "region", regions[0])
        yield _noted(f"# over = {_quoted(over)}", "a region or a boundary; by default the domain")
    yield ""
    yield "# [quantity.probe]"
    yield f'# value = "{anywhere[0]}"'
    yield _noted(f"# at = {_inner_point(mesh)}", "or the name of a group that is one point")
    if on_boundaries:
        yield ""
        yield f"# [quantity.{on_boundaries[0]}]"
        yield _noted(
            f'# integral = "{on_boundaries[0]}"', f"on boundaries: {', '.join(on_boundaries)}"
        )
        yield f"# over = {_quoted(qualified(mesh, 'boundary', outer_groups(mesh)[0]))}"


def _inner_point(mesh: TaggedMesh) -> list[float]:
    """A point with few digits, well inside the largest cell, if possible straight. Collective."""
    cells = np.arange(mesh.num_owned)
    volumes, centroids = mesh.geometry.volumes[cells], mesh.corners(cells).mean(axis=1)
    if mesh.curving and not mesh.comm.allreduce(mesh.curving.is_curved[cells].all(), MPI.LAND):
        volumes = np.where(mesh.curving.is_curved[cells], 0, volumes)
    centroid = first_point(mesh.comm, centroids[volumes == largest(mesh.comm, volumes)])
    assert centroid is not None
    room = largest(mesh.comm, facet_depths(mesh, cells, centroid).min(axis=1))
    return [round(x, -math.floor(math.log10(room))) + 0.0 for x in centroid.tolist()]


def _groups(names: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[str, str]]:
    """Each group once, as a TOML key, with a note of its number if it has a name too."""
    numbers = {name: tags for name, tags in names.items() if re.fullmatch(r"-?\d+", name)}
    for name, tags in names.items():
        if name not in numbers:
            alike = [number for number in numbers if numbers[number] == tags]
            yield _key(name), f"number {alike[0]}" if len(alike) == 1 else ""
    named = {tags for name, tags in names.items() if name not in numbers}
    yield from ((number, "") for number, tags in numbers.items() if tags not in named)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _noted(line: str, note: str) -> str:
    return f"{line:<29} # {note}" if note else line
