"""Files with cells of higher order. Their nodes follow the formats' rules, not our tables."""

import numpy as np
from mesh_files import Model

# The edges and the faces of a tetrahedron, in the order in which their nodes are listed.
GMSH = ("01 12 20 30 32 31", "021 013 032 312")
VTK = ("01 12 20 03 13 23", "013 231 032 021")


def lattice(convention, dim, order):
    """Barycentric coordinates (node, vertex) times the order: vertices, edges, faces, inside."""
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), int)
    unit = np.eye(dim + 1, dtype=int)
    edges, faces = (
        [unit[list(map(int, e))] for e in c.split() if max(e) <= str(dim)] for c in convention
    )
    rows = [order * unit]
    rows += [np.array([[order - i, i]]) @ edge for edge in edges for i in range(1, order)]
    if dim == 3:
        rows += [(1 + lattice(convention, 2, order - 3)) @ face for face in faces]
    return np.vstack([*rows, 1 + lattice(convention, dim, order - dim - 1)])


def raised(model, nodes):
    """A model of cells only, with further nodes at the places of a lattice."""
    points, entities = model.points, []
    for dim, rows, groups in model.entities:
        places = nodes / nodes[0].sum() @ model.points[rows]
        numbers = len(points) + np.arange(places[..., 0].size).reshape(len(rows), -1)
        points = np.vstack([points, places.reshape(-1, dim)])
        entities.append((dim, numbers, groups))
    # Coincident nodes become the first of them, so the vertices keep their numbers.
    _, first, same = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    return Model(
        points, [(dim, first[same.ravel()][rows], groups) for dim, rows, groups in entities]
    )


def _text(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def vtk_legacy(model, binary):
    """The first entity of a model as Lagrange cells, in version 2.0, as Gmsh writes it."""
    dim, cells, _ = model.entities[0]
    points = np.pad(model.points, ((0, 0), (0, 3 - dim)))
    records = np.column_stack([np.full(len(cells), cells.shape[1]), cells])
    sections = [
        (f"POINTS {len(points)} double", points.astype(">f8")),
        (f"CELLS {len(cells)} {records.size}", records.astype(">i4")),
        (f"CELL_TYPES {len(cells)}", np.full((len(cells), 1), 65 + 2 * dim, ">i4")),
    ]
    head = f"# vtk DataFile Version 2.0\ntitle\n{'BINARY' if binary else 'ASCII'}\n"
    return f"{head}DATASET UNSTRUCTURED_GRID\n".encode() + b"".join(
        f"{title}\n".encode() + (rows.tobytes() + b"\n" if binary else _text(rows.tolist()))
        for title, rows in sections
    )


def medit(model, order, name, ordering=None):
    """The first entity of a model in version 2 of Medit's format, binary for the ending .meshb."""
    dim, cells, _ = model.entities[0]
    keyword = f"{['Triangles', 'Tetrahedra'][dim - 2]}P{order}"
    codes = [[(24, 129), (90, 130), (91, 144)], [(30, 133), (96, 134), (97, 148)]][dim - 2][
        order - 2
    ]
    vertices = np.zeros(len(model.points), [("x", "f8", dim), ("reference", "i4")])
    vertices["x"] = model.points
    sections = [(keyword, codes[0], np.column_stack([cells + 1, np.ones(len(cells))]).astype("i4"))]
    if ordering is not None:
        sections.append((keyword + "Ordering", codes[1], ordering.astype("i4")))
    if name.endswith(".mesh"):
        sections = [("Vertices", 4, np.pad(model.points, ((0, 0), (0, 1)))), *sections]
        body = b"".join(
            f"{k}\n{len(rows)}\n".encode() + _text(rows.tolist()) for k, _, rows in sections
        )
        return f"MeshVersionFormatted 2\nDimension {dim}\n".encode() + body + b"End\n"
    data = np.int32([1, 2, 3, 20, dim]).tobytes()
    for _, code, rows in [("Vertices", 4, vertices), *sections]:
        data += np.int32([code, len(data) + 12 + rows.nbytes, len(rows)]).tobytes() + rows.tobytes()
    return data + np.int32([54, 0]).tobytes()
