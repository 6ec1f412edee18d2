"""What v misses of the Dirichlet data: δ = u_D − v on the boundary edges. Section 5."""

from dataclasses import dataclass

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.bounds.crouzeix_raviart.companion import Potential
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import EDGE_ENDS, TRIANGLE
from meshes.parallel import anywhere
from numerics.forms import evaluate
from numerics.quadrature import gauss
from problems.conditions import Condition

# Gauss rules on the eighths of an edge, which respect a kink of v at its midpoint, and its ends.
_nodes, _weights = gauss(basix.CellType.interval, 11)
ALONG = np.concatenate([(np.arange(8)[:, None] + _nodes.T).ravel() / 8, [0, 1]])
WEIGHTS = np.append(np.tile(_weights, 8) / 8, [0, 0])

_ends = basix.geometry(TRIANGLE)[EDGE_ENDS]
TANGENTS = _ends[:, 1] - _ends[:, 0]
POINTS = _ends[:, :1] + ALONG[:, None] * TANGENTS[:, None]


@dataclass(frozen=True)
class Misfit:
    """δ(t) and δ′(t) at the points `ALONG` each boundary edge of the owned cells."""

    setting: Setting
    cells: np.ndarray
    edges: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, v: Potential) -> "Misfit":
        mesh, conditions = v.setting.mesh, v.setting.data.dirichlet
        cells, edges = np.concatenate([mesh.facets(c.tags) for c in conditions]).T
        u_D = np.hstack([_sampled(v.setting, condition) for condition in conditions])
        nodes, basis = v.trial.on_edge(ALONG)
        return cls(v.setting, cells, edges, *(u_D - v.values[cells[:, None], nodes[edges]] @ basis))

    @property
    def jumps(self) -> bool:
        """Whether u_D has two values at a vertex. Collective."""
        return anywhere(
            self.setting.mesh.comm, np.abs(self.values[:, -2:]) > 1e-9 * self.setting.size
        )

    def squares(self) -> np.ndarray:
        """At least |||w_D|||²_T, for a w_D with trace δ.

        On the edge from a to a + e, with the opposite vertex at 0 and r = a + t e, extend δ along
        rays: w(ρ r) = ρ^α δ(t). It vanishes on the other edges, and

            ‖∇w‖²_T = (α A + A + C/α) / (4|T|),   A = |e|² ∫ δ² dt,   C = ∫ |r|² δ′² dt,

        which is least for α² = C/A. A cell with several boundary edges adds their norms.
        """
        setting, cells = self.setting, self.cells
        corners = setting.offsets[cells]
        a, b = (corners[np.arange(len(cells)), end] for end in EDGE_ENDS[self.edges].T)
        opposite = corners[np.arange(len(cells)), self.edges]
        r = (a - opposite)[:, None] + ALONG[:, None] * (b - a)[:, None]
        A = np.sum((b - a) ** 2, axis=1) * (self.values**2 @ WEIGHTS)
        C = (np.sum(r**2, axis=2) * self.slopes**2) @ WEIGHTS
        energies = (2 * np.sqrt(A) * np.sqrt(C) + A) * (setting.kappa / (4 * setting.areas))[cells]
        return np.bincount(cells, np.sqrt(energies), setting.mesh.num_owned) ** 2.0


def _sampled(setting: Setting, condition: Condition) -> np.ndarray:
    """u_D and its slope on the edges of a condition, with shape (2, edges, points)."""
    mesh = setting.mesh
    cells, edges = mesh.facets(condition.tags).T
    found = np.zeros((len(cells), len(ALONG), 3))
    if isinstance(condition.value, fem.Constant):
        found[..., 0] = condition.value.value
    else:
        gradient = ufl.grad(condition.value)
        both = ufl.as_vector([condition.value, gradient[0], gradient[1]])
        everywhere = evaluate(mesh.domain, both, POINTS.reshape(-1, 2), cells)
        found = everywhere.reshape(-1, 3, len(ALONG), 3)[np.arange(len(cells)), edges]
    tangents = np.einsum("cij,cj->ci", mesh.geometry.jacobians[cells], TANGENTS[edges])[:, None]
    # No derivative is needed at the ends or across the boundary, and there may be none.
    needed = (tangents != 0) & (WEIGHTS[:, None] > 0)
    return np.array([found[..., 0], np.sum(np.where(needed, found[..., 1:], 0) * tangents, axis=2)])
