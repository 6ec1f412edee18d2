"""The numbered groups of a geometry in words, so that the user can tell which is which."""

import math
from collections.abc import Sequence

from meshes.cad import Entity

_NOUNS = {1: "curve", 2: "surface", 3: "solid"}
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def entity_notes(entities: Sequence[Entity], dim: int) -> dict[str, str]:
    """The shape, position and size of each entity of a dimension, by its group's name."""
    return {str(entity.number): _note(entity) for entity in entities if entity.dim == dim}


def _note(entity: Entity) -> str:
    # Three digits of the entity's own size tell it from its neighbours, and hide rounding.
    digits = 2 - math.floor(math.log10(max(entity.extent) or 1))

    def rounded(values: Sequence[float]) -> list[str]:
        return [f"{round(x, digits) + 0.0:.10g}" for x in values]

    kind = _NOUNS[entity.dim] if entity.dim == 3 or entity.kind == "unknown" else entity.kind
    return (
        f"{kind}, centre ({', '.join(rounded(entity.centre))}), "
        f"extent {' × '.join(rounded(entity.extent))}, "
        f"{_MEASURES[entity.dim]} {float(f'{entity.measure:.4g}'):g}"
    )
