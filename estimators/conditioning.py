"""What makes a problem hard for patches and for floating point. Nothing is proved."""

import math
from typing import NamedTuple

import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation
from estimators.approximations.elasticity import ElasticityApproximation
from estimators.estimate import Approximation
from meshes.parallel import largest, total

# Up to these ratios, the patches come about as near to the error as a global minimisation.
_MILD_CONTRAST, _MILD_STRETCH = 4, 6
# A ratio is named as a cause of rounding errors if it costs this factor in accuracy.
_COSTLY = 100


class Noise(NamedTuple):
    """How large the rounding errors of a solve can be in the energy norm, and in words why."""

    ceiling: float
    causes: list[str]


def may_defeat_patches(approximation: DiffusionApproximation) -> bool:
    """Whether there is reaction, contrast, anisotropy or a stretched cell. Collective."""
    least, greatest = _conductivities(approximation)
    return (
        approximation.data.has_reaction
        or greatest > _MILD_CONTRAST * least
        or _stretch(approximation) > _MILD_STRETCH
    )


def may_defeat_stresses(approximation: ElasticityApproximation) -> bool:
    """The same for elasticity: whether there is contrast or a stretched cell. Collective."""
    comm, mu = approximation.mesh.comm, approximation.data.mu_cells
    has_contrast = largest(comm, mu) > -_MILD_CONTRAST * largest(comm, -mu)
    return has_contrast or _stretch(approximation) > _MILD_STRETCH


def noise(approximation: DiffusionApproximation) -> Noise:
    """Each cell's equation is off by about ε max|u_h| times its stiffness. Collective.

    At worst these defects add up, and must cross the whole domain where K is least, or be taken
    up by reaction and convection. Those of convection's own term leave through their facets.
    """
    mesh, data, owned = approximation.mesh, approximation.data, slice(approximation.mesh.num_owned)
    comm, values = mesh.comm, approximation.fields()["u"].x.array
    least, greatest = _conductivities(approximation)
    highest, lowest = largest(comm, values), -largest(comm, -values)
    size = max(highest, -lowest)

    robin, digit = data.convection, np.finfo(float).eps * size
    convection = total(comm, robin.means * robin.facets.sizes) if robin else 0.0
    defects = digit * max(total(comm, data.stiffness[owned]) - convection, 0)
    conductance = least * total(comm, mesh.geometry.volumes[owned]) / mesh.extent**2
    reaction = total(comm, data.coefficients.d_integrals[owned]) + convection
    holds_level = reaction if reaction > 0 and not data.dirichlet else math.inf
    # The matrices of the methods exceed `stiffness` by moderate factors, such as a penalty.
    ceiling = 1e3 * defects / math.sqrt(min(conductance, holds_level))
    ceiling += 1e3 * digit * math.sqrt(convection)

    causes = []
    if greatest > _COSTLY * least:
        causes.append(f"a contrast of {greatest / least:.0e} in 'diffusion'")
    if size > _COSTLY * (highest - lowest):
        causes.append(f"an offset of {size:.3g} in u, which varies by {highest - lowest:.2g}")
    if (stretch := _stretch(approximation)) ** 2 > _COSTLY:
        causes.append(f"cells stretched by {stretch:.0e}")
    if conductance > _COSTLY * holds_level:
        weak = "weak convection" if robin else "a weak reaction"
        causes.append(f"{weak} that alone fixes the level of u")
    return Noise(ceiling, causes)


def _conductivities(approximation: DiffusionApproximation) -> tuple[float, float]:
    """The least and the greatest eigenvalue of K's typical values."""
    mesh, K = approximation.mesh, approximation.data.coefficients.K_cells
    eigenvalues = K if K.ndim == 1 else np.linalg.eigvalsh(K)
    return -largest(mesh.comm, -eigenvalues), largest(mesh.comm, eigenvalues)


def _stretch(approximation: Approximation) -> float:
    """The greatest ratio of a cell's diameter to its mean width in the other directions."""
    mesh, geometry = approximation.mesh, approximation.mesh.geometry
    ratios = geometry.diameters**mesh.dim / geometry.scales
    return float(largest(mesh.comm, ratios) ** (1 / (mesh.dim - 1)))
