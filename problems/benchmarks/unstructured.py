"""The mesh on which Table 1 of Ern and Vohralík (2015) is reproduced."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import Delaunay

from meshes.domains import coarse_mesh
from problems.benchmarks.smooth_diffusion import sine_on
from problems.equations.poisson import Diffusion

# In thousandths. Their 118 Delaunay triangles have angles between 43° and 75°, so DOLFINx splits
# each into four congruent ones. The longest edge is 0.168, as in the paper.
_POINTS = [
    (0, 0), (150, 0), (283, 0), (426, 0), (573, 0), (716, 0), (849, 0), (1000, 0),
    (96, 95), (903, 96), (209, 114), (789, 115), (350, 125), (647, 126), (498, 127), (0, 148),
    (1000, 150), (114, 207), (884, 210), (422, 253), (570, 255), (259, 260), (735, 263), (0, 277),
    (1000, 282), (123, 344), (873, 351), (355, 363), (632, 367), (492, 396), (0, 415), (243, 416),
    (745, 425), (1000, 425), (122, 485), (363, 485), (617, 493), (871, 498), (486, 554), (0, 555),
    (242, 555), (1000, 572), (740, 573), (363, 623), (121, 625), (604, 637), (872, 648), (478, 691),
    (0, 694), (243, 697), (1000, 715), (732, 740), (366, 758), (119, 765), (577, 774), (884, 790),
    (468, 800), (0, 832), (1000, 849), (246, 857), (655, 883), (398, 885), (790, 887), (106, 889),
    (525, 891), (903, 904), (0, 1000), (168, 1000), (320, 1000), (459, 1000), (590, 1000),
    (721, 1000), (850, 1000), (1000, 1000),
]  # fmt: skip


def sine_unstructured(comm: MPI.Comm) -> Diffusion:
    """`sine` on an unstructured mesh. Ern and Vohralík (2015), section 5."""
    points = np.array(_POINTS) / 1000
    return sine_on(coarse_mesh(comm, points, Delaunay(points).simplices))
