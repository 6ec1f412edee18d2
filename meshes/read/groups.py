"""From a file's groups, which may overlap, to one tag per cell and per boundary facet."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from meshes.points import row_numbers
from meshes.read.raw import Block, RawMesh
from meshes.read.topology import facet_vertices, on_boundary
from meshes.tagged import UNTAGGED

type Group = int | str
type Names = dict[str, tuple[int, ...]]

# Larger numbers get new tags, which leaves room for those below the limit of 32 bits.
_LARGEST_TAG = 2**30


def region_tags(raw: RawMesh, cells: np.ndarray, dim: int) -> tuple[np.ndarray, Names]:
    """The tag of each cell, and the tags of each group by name and by number."""
    members = _members(cells, [block for block in raw.blocks if block.dim == dim])
    tags, tags_of = _combine(len(cells), members)
    return tags, _by_name(tags_of, raw.names, dim)


def boundary_tags(
    raw: RawMesh, cells: np.ndarray, facets: np.ndarray, dim: int
) -> tuple[np.ndarray, Names]:
    """The tag of each facet of each cell, and the tags of each group by name and by number.

    A group that reaches inside the domain has a further tag, which no facet has. A named group
    of points, or of lines in 3D, has no tag.
    """
    outer = on_boundary(facets)
    vertices = facet_vertices(cells, dim)[outer]
    members = _members(vertices, [block for block in raw.blocks if block.dim == dim - 1])
    for name, nodes in raw.node_sets.items():
        if name not in members:
            members[name] = np.flatnonzero(np.isin(vertices, nodes).all(axis=1))
    tags, tags_of = _combine(len(vertices), {g: rows[rows >= 0] for g, rows in members.items()})

    inside = 1 + max([int(tags.max()), *(int(group) for group in members if _is_tag(group))])
    for group, rows in members.items():
        if np.any(rows < 0):
            tags_of[group] += (inside,)
    names = _by_name(tags_of, raw.names, dim - 1)
    for (group_dim, _), name in raw.names.items():
        if name and group_dim < dim - 1:
            names.setdefault(name, ())
    sides = np.full(facets.shape, UNTAGGED, np.int32)
    sides[outer] = tags
    return sides, names


def single_points(raw: RawMesh, dim: int) -> dict[str, tuple[float, ...]]:
    """The coordinates of each group or node set that is one point, by name and by number."""
    nodes: dict[Group, tuple[int, ...]] = defaultdict(tuple)
    for block in raw.blocks:
        if block.dim == 0 and block.group is not None:
            nodes[block.group] += tuple(np.unique(block.nodes)[:2].tolist())
    for name, members in raw.node_sets.items():
        nodes[name] += tuple(np.unique(members)[:2].tolist())
    return {
        name: tuple(raw.points[found[0], :dim].tolist())
        for name, found in _by_name(nodes, raw.names, 0).items()
        if len(found) == 1 and 0 <= found[0] < len(raw.points)
    }


def _members(entities: np.ndarray, blocks: list[Block]) -> dict[Group, np.ndarray]:
    """For each group, the rows of `entities` that its elements are; −1 for one that is none."""
    width = entities.shape[1]
    fitting = [block.vertices for block in blocks if block.vertices.shape[1] == width]
    numbers = row_numbers(np.concatenate([entities, *fitting]))
    row_of = np.full(len(numbers), -1)
    row_of[numbers[: len(entities)]] = np.arange(len(entities))
    found, start = defaultdict(list), len(entities)
    for block in blocks:
        rows = np.array([-1])
        if block.vertices.shape[1] == width:
            rows = row_of[numbers[start : start + len(block.nodes)]]
            start += len(rows)
        if block.group is not None:
            found[block.group].append(rows)
    return {group: np.concatenate(rows) for group, rows in found.items()}


def _is_tag(group: Group) -> bool:
    return isinstance(group, int) and 0 <= group <= _LARGEST_TAG


def _combine(
    count: int, members: Mapping[Group, np.ndarray]
) -> tuple[np.ndarray, dict[Group, tuple[int, ...]]]:
    """A tag for each combination of groups that occurs, and each group's tags."""
    groups = sorted(members, key=lambda group: (isinstance(group, str), group))
    codes = np.zeros(count, np.int64)
    combinations: list[tuple[Group, ...]] = [()]
    for group in groups:
        before, position = np.unique(codes[members[group]], return_inverse=True)
        codes[members[group]] = len(combinations) + position
        combinations += [(*combinations[code], group) for code in before]

    tag_of_code = np.full(len(combinations), UNTAGGED, np.int32)
    tags_of: dict[Group, tuple[int, ...]] = dict.fromkeys(groups, ())
    unused = 1 + max((int(group) for group in groups if _is_tag(group)), default=UNTAGGED)
    for code in np.unique(codes[codes > 0]):
        first, *others = combinations[code]
        # The group 0 cannot have its number if that also stands for "in no group".
        if others or not _is_tag(first) or (first == UNTAGGED and not codes.all()):
            tag_of_code[code], unused = unused, unused + 1
        else:
            tag_of_code[code] = first
        for group in combinations[code]:
            tags_of[group] += (int(tag_of_code[code]),)
    return tag_of_code[codes], tags_of


def _by_name(
    tags_of: Mapping[Group, tuple[int, ...]], names: Mapping[tuple[int, int], str], dim: int
) -> Names:
    """Names first, then numbers. Groups with one name are united; a name hides a number."""
    named: dict[str, set[int]] = defaultdict(set)
    for group, tags in tags_of.items():
        if name := group if isinstance(group, str) else names.get((dim, group)):
            named[name].update(tags)
    for group, tags in tags_of.items():
        named.setdefault(str(group), set(tags))
    for (group_dim, _), name in names.items():
        if name and group_dim == dim:
            named.setdefault(name, set())  # declared, but saved without elements
    return {name: tuple(sorted(tags)) for name, tags in named.items()}
