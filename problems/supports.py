"""What Dirichlet data leave undetermined in a vector problem: rigid motions, and a pressure."""

import numpy as np

from meshes.parallel import largest
from meshes.tagged import components_without
from numerics.rigid import rigid_motions
from problems.problem import Problem

# Relative sizes up to this are rounding in the mesh's coordinates.
_ROUNDING = 1e-6


def free_motion(problem: Problem, *, rotations: bool = True) -> str | None:
    """A motion of a connected part that the Dirichlet data allow, in words. Collective."""
    mesh, dim = problem.mesh, problem.mesh.dim
    count = int(largest(mesh.comm, mesh.components)) + 1
    on_facets, _ = mesh.on_facets(mesh.boundary, mesh.order)
    points = on_facets.reshape(-1, dim)
    parts = mesh.components[mesh.boundary[:, 0]].repeat(on_facets.shape[1])
    held = _held(problem).repeat(on_facets.shape[1], axis=0)
    weights = held.any(axis=1).astype(float)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, *values.shape[1:]))
        np.add.at(sums, parts, (weights * values.T).T)
        counts = mesh.comm.allreduce(np.bincount(parts, weights, count))
        return (mesh.comm.allreduce(sums).T / np.maximum(counts, 1)).T

    # Centred on the support and scaled by its size, rotations compare with translations.
    points = points - mean(points)[parts]
    radii = np.sqrt(mean((points**2).sum(axis=1)))
    points /= np.where(radii > 0, radii, 1)[parts, None]
    seen = rigid_motions(points) * held[:, :, None]
    gram = mean(seen.swapaxes(1, 2) @ seen)

    subject = "the domain" if count == 1 else "a connected part of the domain"
    loose = np.flatnonzero((np.einsum("pii->pi", gram)[:, :dim] == 0).any(axis=0))
    if len(loose):
        return f"nothing holds {subject} in {' or '.join('xyz'[i] for i in loose)}"
    if rotations and (np.linalg.eigvalsh(gram)[:, 0] < _ROUNDING**2).any():
        return f"nothing keeps {subject} from rotating"
    return None


def enclosed_parts(problem: Problem) -> list[int]:
    """The connected parts whose Dirichlet data prescribe u·n all round. Collective."""
    mesh = problem.mesh
    _, normals = mesh.on_facets(mesh.boundary, mesh.order)
    crossing = (np.abs(normals) > _ROUNDING).any(axis=1)
    return components_without(mesh, mesh.boundary[(crossing & ~_held(problem)).any(axis=1), 0])


def _held(problem: Problem) -> np.ndarray:
    """Which components are prescribed, on each boundary facet."""
    mesh = problem.mesh
    held = np.zeros((len(mesh.boundary), mesh.dim), bool)
    for condition in problem.dirichlet_data(mesh):
        held[np.ix_(np.isin(mesh.boundary[:, 2], condition.tags), condition.components)] = True
    return held
