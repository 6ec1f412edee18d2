"""Small meshes with groups, and a writer of Gmsh's formats, for the tests of the readers."""

import itertools
import struct
from dataclasses import dataclass, field, replace

import numpy as np
from support import WORLD

from meshes.domains import grid
from meshes.read import read_mesh
from problems.files import finiteness

# Gmsh's element types by dimension and number of nodes.
TYPES = {(0, 1): 15, (1, 2): 1, (1, 3): 8, (2, 3): 2, (2, 4): 3, (2, 6): 9}
TYPES |= {(3, 4): 4, (3, 8): 5, (3, 10): 11}
TYPES |= {(2, 9): 20, (2, 10): 21, (2, 15): 23, (2, 21): 25, (3, 20): 29, (3, 35): 30}
FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


@dataclass(frozen=True)
class Model:
    """Points, entities (dimension, elements, group numbers) and names by (dimension, number)."""

    points: np.ndarray
    entities: list
    names: dict = field(default_factory=dict)

    def plus(self, dim, elements, groups, name=None):
        names = self.names | ({(dim, groups[0]): name} if name else {})
        return Model(self.points, [*self.entities, (dim, np.array(elements), groups)], names)

    def moved(self, motion):
        return replace(self, points=motion(self.points))


def facets_where(points, cells, holds):
    """The distinct facets of simplices whose vertices all pass a test."""
    local = list(itertools.combinations(range(cells.shape[1]), cells.shape[1] - 1))
    facets = np.unique(np.sort(cells[:, local].reshape(-1, len(local[0]))), axis=0)
    return facets[holds(points.T)[facets].all(axis=1)]


def bar(dim=2):
    """The unit square or cube: "soft" for x < 1/2, then "hard"; "left" and "right" at the ends."""
    points, cells = grid((0,) * dim, (1,) * dim, 1 / 2)
    is_soft = points[cells, 0].mean(axis=1) < 0.5
    return (
        Model(points, [])
        .plus(dim, cells[is_soft], [1], "soft")
        .plus(dim, cells[~is_soft], [2], "hard")
        .plus(dim - 1, facets_where(points, cells, lambda x: x[0] == 0), [1], "left")
        .plus(dim - 1, facets_where(points, cells, lambda x: x[0] == 1), [2], "right")
    )


def cells_of(model):
    top = max(dim for dim, _, _ in model.entities)
    return np.vstack([elements for dim, elements, _ in model.entities if dim == top])


def with_side(model, number, name, holds):
    """The model with a further group of facets."""
    facets = facets_where(model.points, cells_of(model), holds)
    return model.plus(model.points.shape[1] - 1, facets, [number], name)


def slit():
    """(−1, 1)² cut along the negative x axis, with all of its boundary in the group "all"."""
    rim = [(-1, 0), (-1, -1), (1, -1), (1, 1), (-1, 1), (-1, 0)]
    lines = [(i, (i + 1) % 7) for i in range(7)]
    model = Model(np.array([(0, 0), *rim], float), [])
    return model.plus(2, [(0, i, i + 1) for i in range(1, 6)], []).plus(1, lines, [1], "all")


def msh(model, version="4.1", binary=False, labels=None):
    """The bytes of a Gmsh file. `labels` are the numbers of the nodes."""
    points = np.pad(model.points, ((0, 0), (0, 3 - model.points.shape[1])))
    labels = np.arange(1, len(points) + 1) if labels is None else np.asarray(labels)

    def record(layout, *values):
        if binary:
            return struct.pack("=" + layout, *values)
        return " ".join(str(np.asarray(value).item()) for value in values).encode() + b"\n"

    names = [f'{dim} {number} "{name}"\n' for (dim, number), name in model.names.items()]
    header = f"{version} {int(binary)} 8\n".encode() + binary * struct.pack("i", 1)
    sections = {"MeshFormat": [header]}
    if names:
        sections["PhysicalNames"] = [f"{len(names)}\n{''.join(names)}".encode()]
    write = _sections_4 if version == "4.1" else _sections_2
    sections |= write(model.entities, points, labels, record, binary)
    return b"".join(
        f"${name}\n".encode() + b"".join(parts) + binary * b"\n" + f"$End{name}\n".encode()
        for name, parts in sections.items()
    )


def _sections_2(entities, points, labels, record, binary):
    elements = []
    for entity, (dim, rows, groups) in enumerate(entities, 1):
        for row, group in itertools.product(rows, groups or [0]):
            kind, number = TYPES[dim, len(row)], len(elements) + 1
            head = (kind, 1, 2, number) if binary else (number, kind, 2)
            values = (*head, group, entity, *labels[row])
            elements.append(record("i" * len(values), *values))
    nodes = [record("iddd", label, *x) for label, x in zip(labels, points, strict=True)]
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def _sections_4(entities, points, labels, record, binary):
    entities = sorted(entities, key=lambda entity: entity[0])
    listed = [record("QQQQ", *(sum(e[0] == dim for e in entities) for dim in range(4)))]
    count = sum(len(rows) for _, rows, _ in entities)
    elements, numbers = [record("QQQQ", len(entities), count, 1, count)], itertools.count(1)
    for tag, (dim, rows, groups) in enumerate(entities, 1):
        box, bounding = ([0.0] * 6, [0]) if dim else ([0.0] * 3, [])
        layout = f"i{len(box)}dQ{len(groups)}i{len(bounding)}Q"
        listed.append(record(layout, tag, *box, len(groups), *groups, *bounding))
        elements.append(record("iiiQ", dim, tag, TYPES[dim, rows.shape[1]], len(rows)))
        elements += [record(f"{1 + len(row)}Q", next(numbers), *labels[row]) for row in rows]
    nodes = [
        record("QQQQ", 1, len(points), labels.min(), labels.max()),
        record("iiiQ", entities[-1][0], len(entities), 0, len(points)),
        *(record("Q", label) for label in labels),
        *(record("ddd", *x) for x in points),
    ]
    return {"Entities": listed, "Nodes": nodes, "Elements": elements}


def read(folder, content, name="mesh.msh", reader=read_mesh, **options):
    """Read a model, or a file's bytes."""
    if WORLD.rank == 0:
        (folder / name).write_bytes(msh(content) if isinstance(content, Model) else content)
    return reader(WORLD, folder / name, **options)


def layout(mesh, regions=("soft", "hard"), boundaries=("left", "right")):
    """The sorted centres of the cells or facets in some groups: equal for a mesh and its twin."""
    features = mesh.features
    pieces = [finiteness.cells_of(mesh, features.region_names[name]) for name in regions]
    pieces += [
        finiteness.facets_of(mesh, mesh.facets(features.boundary_names[n])) for n in boundaries
    ]
    centres = [piece.corners.mean(axis=1).round(9).tolist() for piece in pieces]
    return [sorted(c for share in mesh.comm.allgather(own) for c in share) for own in centres]
