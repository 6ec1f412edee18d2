"""Where the formats put the nodes of triangles and tetrahedra. A `Block` follows Gmsh."""

import numpy as np

# By shape and number of nodes: each node's reference coordinates times the order, as digits.
_GMSH = {
    ("triangle", 3): "00 10 01",
    ("triangle", 6): "00 20 02 10 11 01",
    ("triangle", 10): "00 30 03 10 20 21 12 02 01 11",
    ("triangle", 15): "00 40 04 10 20 30 31 22 13 03 02 01 11 21 12",
    ("tetra", 4): "000 100 010 001",
    ("tetra", 10): "000 200 020 002 100 110 010 001 011 101",
    ("tetra", 20): "000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 "
    "110 101 011 111",
    ("tetra", 35): "000 400 040 004 100 200 300 310 220 130 030 020 010 003 002 001 013 022 031 "
    "103 202 301 110 120 210 101 201 102 011 012 021 112 211 121 111",
}
# Triangles are as in Gmsh. XDMF follows VTK, and at order 2 so do Abaqus and Medit.
_VTK = {
    ("tetra", 10): "000 200 020 002 100 110 010 001 101 011",
    ("tetra", 20): "000 300 030 003 100 200 210 120 020 010 001 002 201 102 021 012 "
    "101 111 011 110",
    ("tetra", 35): "000 400 040 004 100 200 300 310 220 130 030 020 010 001 002 003 301 202 103 "
    "031 022 013 101 201 102 121 112 211 011 012 021 110 120 210 111",
}
_PERMAS = {
    ("triangle", 6): "00 10 20 11 02 01",
    ("tetra", 10): "000 100 200 110 020 010 001 101 011 002",
}


def gmsh_lattice(shape: str, size: int) -> np.ndarray | None:
    """The reference coordinates (node, X) times the order, unless the element is not known."""
    return _digits(_GMSH[shape, size]) if (shape, size) in _GMSH else None


def from_lattice(shape: str, nodes: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """Rows of nodes in Gmsh's order, given where each of their columns lies."""
    places = lattice.tolist()
    return nodes[:, [places.index(p) for p in _digits(_GMSH[shape, len(places)]).tolist()]]


def from_vtk(shape: str, nodes: np.ndarray) -> np.ndarray:
    """Rows of nodes in Gmsh's order, given in VTK's."""
    return _converted(shape, nodes, _VTK)


def from_meshio(file_format: str, shape: str, nodes: np.ndarray) -> np.ndarray:
    """Rows of nodes in Gmsh's order. meshio means to give VTK's, but leaves some as they are."""
    if file_format == "gmsh" and nodes.shape[1] > 10:
        return nodes
    return _converted(shape, nodes, _PERMAS if file_format == "permas" else _VTK)


def _converted(shape: str, nodes: np.ndarray, tables: dict[tuple[str, int], str]) -> np.ndarray:
    table = tables.get((shape, nodes.shape[-1]))
    return from_lattice(shape, nodes, _digits(table)) if table else nodes


def _digits(table: str) -> np.ndarray:
    return np.array([[int(digit) for digit in node] for node in table.split()])
