"""The straight mesh in place of a curved one, and the notice that says so."""

from dataclasses import replace

from meshes.tagged import Features, TaggedMesh

STRAIGHTENED = (
    "The mesh has curved cells of higher order, which were straightened. "
    "The error bound holds for the straightened domain."
)


def straightened(mesh: TaggedMesh) -> TaggedMesh:
    """A mesh of level 0 without its curving. One that has none is returned as it is."""
    if mesh.curving is None:
        return mesh
    return replace(mesh.physical, curving=None, features=after_straightening(mesh.features))


def after_straightening(features: Features) -> Features:
    """The features of a mesh whose curved cells were dropped for straight ones."""
    return replace(features, notices=(*features.notices, STRAIGHTENED), is_approximate=True)
