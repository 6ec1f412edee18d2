"""What v misses of the Dirichlet data: δ = u_D − v on the boundary edges. Section 5."""

from dataclasses import dataclass

import basix
import numpy as np

from estimators.bounds.crouzeix_raviart.companion import Potential
from estimators.bounds.crouzeix_raviart.setting import Setting
from estimators.bounds.crouzeix_raviart.trial import EDGE_ENDS, TRIANGLE
from estimators.reconstruct.lifting import lifting_norms
from numerics.boundary import facet_values
from numerics.enclosures.enclosure import Block
from numerics.enclosures.norms import Norms
from numerics.quadrature import gauss
from problems.conditions import Condition

# Gauss rules on the eighths of an edge, which respect a kink of v at its midpoint.
_nodes, _weights = gauss(basix.CellType.interval, 11)
ALONG = (np.arange(8)[:, None] + _nodes.T).ravel() / 8
WEIGHTS = np.tile(_weights, 8) / 8

_ends = basix.geometry(TRIANGLE)[EDGE_ENDS]
TANGENTS = _ends[:, 1] - _ends[:, 0]
POINTS = _ends[:, :1] + ALONG[:, None] * TANGENTS[:, None]


@dataclass(frozen=True)
class Misfit:
    """δ at the points `ALONG` each boundary edge of the owned cells."""

    setting: Setting
    cells: np.ndarray
    edges: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, v: Potential) -> "Misfit":
        mesh, conditions = v.setting.mesh, v.setting.data.dirichlet
        cells, edges = np.concatenate([mesh.facets(c.tags) for c in conditions]).T
        u_D = np.vstack([_sampled(v.setting, condition) for condition in conditions])
        nodes, basis = v.trial.on_edge(ALONG)
        return cls(v.setting, cells, edges, u_D - v.values[cells[:, None], nodes[edges]] @ basis[0])


def lifting(v: Potential) -> Norms:
    """|||w_D|||_T, for a w_D with trace δ."""
    setting, data = v.setting, v.setting.data

    def trace(block: Block) -> np.ndarray:
        edges = block.formulas.pieces
        cells, local = edges.cells[block.pieces], edges.local[block.pieces]
        nodes, basis = v.trial.on_edge(
            np.broadcast_to(block.points[..., 0], block.values.shape[1:])
        )
        return np.einsum("sn,dnsq->dsq", v.values[cells[:, None], nodes[local]], basis)

    rays = data.rays(setting.approximation.u, halved=True)
    return lifting_norms(setting.mesh, rays, trace, setting.kappa, 0 * setting.kappa, decay=2)


def _sampled(setting: Setting, condition: Condition) -> np.ndarray:
    """u_D on the edges of a condition, with shape (edges, points)."""
    return facet_values(
        setting.mesh, condition.value, setting.mesh.facets(condition.tags), ALONG[:, None]
    )
