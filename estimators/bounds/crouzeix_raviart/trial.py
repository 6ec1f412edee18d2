"""The continuous spaces in which u_CR is approximated, as tables on the reference triangle."""

from dataclasses import dataclass
from functools import cached_property

import basix
import basix.ufl
import numpy as np

from numerics import reference
from numerics.quadrature import gauss
from numerics.spaces import Element

TRIANGLE = basix.CellType.triangle
# The vertices, the midpoints of the edges opposite them, and the centroid.
_NODES = np.array([(0, 0), (6, 0), (0, 6), (3, 3), (0, 3), (3, 0), (2, 2)]) / 6
EDGE_ENDS = np.array(basix.topology(TRIANGLE)[1])


@dataclass(frozen=True, eq=False)
class Trial:
    """Continuous functions that are polynomials on the pieces of each triangle.

    Attributes:
        pieces: The nodes of each piece, in Basix's order: three for P1, six for P2.
        boundary_degree: The functions interpolate u_D at the nodes of this Lagrange element.
    """

    pieces: tuple[tuple[int, ...], ...]
    boundary_degree: int

    @property
    def points(self) -> np.ndarray:
        return _NODES[: np.max(self.pieces) + 1]

    @property
    def hats(self) -> np.ndarray:
        """The hat functions (rows) at the nodes (columns)."""
        return np.vstack([1 - self.points.sum(axis=1), self.points.T])

    @cached_property
    def layout(self) -> Element:
        """An element with the same nodes, which lends its numbering."""
        lagrange = reference.lagrange(TRIANGLE, 1 if len(self.points) == 3 else 2)
        if len(self.points) == lagrange.dim:
            return lagrange
        return basix.ufl.enriched_element([lagrange, basix.ufl.element("Bubble", TRIANGLE, 3)])

    @cached_property
    def tensors(self) -> np.ndarray:
        """The reference tensors of (κ∇u, ∇v), with the rotation (X − mid)^⊥ as a last gradient."""
        size = len(self.points)
        tensors = np.zeros((3, size + 1, size + 1))
        points, weights = gauss(TRIANGLE, 2)
        for piece in self.pieces:
            origin = _NODES[piece[0]]
            edges = _NODES[list(piece[1:3])] - origin
            fields = np.zeros((len(points), size + 1, 2))  # (point, function, component)
            fields[:, piece] = reference.gradients(self._on_piece)(points) @ np.linalg.inv(edges).T
            fields[:, size] = (origin + points @ edges - 1 / 3) @ [[0, 1], [-1, 0]]
            sized = weights * abs(np.linalg.det(edges))
            (xx, xy), (yx, yy) = np.einsum("q,qia,qjb->abij", sized, fields, fields)
            tensors += [xx, xy + yx, yy]
        return tensors

    def on_edge(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes on each edge, and their functions' values and slopes (2, node, t) on it."""
        if len(self.points) == 3:
            return EDGE_ENDS, np.array([[1 - t, t], [-np.ones_like(t), np.ones_like(t)]])
        if self._on_piece.degree == 2:
            middle = np.array([4 * t * (1 - t), 4 - 8 * t])
        else:
            middle = np.array([1 - np.abs(2 * t - 1), -2 * np.sign(2 * t - 1)])
        ends = P1.on_edge(t)[1] - middle[:, None] / 2
        return np.column_stack([EDGE_ENDS, [3, 4, 5]]), np.hstack([ends, middle[:, None]])

    @property
    def _on_piece(self) -> Element:
        return reference.lagrange(TRIANGLE, len(self.pieces[0]) // 3)


P1 = Trial(((0, 1, 2),), 1)
P2 = Trial(((0, 1, 2, 3, 4, 5),), 2)
RED = Trial(((0, 5, 4), (1, 3, 5), (2, 4, 3), (3, 4, 5)), 2)
# At the midpoints of boundary edges, Luce and Wohlmuth keep u_CR, which is the mean of u_D.
DUAL = Trial(((0, 5, 6), (5, 1, 6), (1, 3, 6), (3, 2, 6), (2, 4, 6), (4, 0, 6)), 1)
