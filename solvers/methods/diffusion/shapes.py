"""Which cells a method accepts."""

from meshes.errors import InputError
from meshes.tagged import TaggedMesh


def require_simplices(mesh: TaggedMesh, method: str) -> None:
    """Refuse rectangles for a method whose spaces are built on triangles and tetrahedra."""
    if not mesh.is_simplex:
        raise InputError(
            f"{method} is defined on triangles and tetrahedra, but the mesh has rectangles. Use "
            "poisson_lagrange, poisson_rt, poisson_rt_hybrid, poisson_sipg, poisson_iipg or "
            "poisson_nipg, or a mesh of triangles."
        )
