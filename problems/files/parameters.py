"""The [parameters] of a problem file: names for numbers, which a run may override."""

import graphlib
import re
from collections.abc import Mapping
from typing import Any

from meshes.errors import InputError
from problems.expression import meaning, names_in, shown
from problems.files.document import as_table
from problems.files.entries import read_number
from problems.formula import Adjustable


def read_parameters(raw: Any, overrides: Mapping[str, Any]) -> dict[str, Adjustable]:
    """The values by their names as typed. Overrides of other names are ignored."""
    section = as_table(raw, "[parameters]")
    for name in section:
        _check_name(name)
    spellings = _spellings(section, "In [parameters]")
    definitions = {key: (section[name], f"[parameters] {name}") for key, name in spellings.items()}
    for key, name in _spellings(overrides, "In --set").items():
        if key in definitions:
            definitions[key] = (overrides[name], f"--set {name}")

    needs = {
        key: [name for name in names_in(str(text)) if name in definitions]
        for key, (text, _) in definitions.items()
    }
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = " → ".join(spellings[key] for key in reversed(error.args[1]))
        raise InputError(
            f"Parameters are defined in a cycle: {cycle}. Give one of them a number."
        ) from None

    # The zeros are never read. They let the message for a misspelt name offer every parameter.
    values = {key: Adjustable.of(0.0, key) for key in definitions}
    for key in order:
        values[key] = Adjustable.of(read_number(*definitions[key], values), key)
    return {name: values[key] for key, name in spellings.items()}


def _check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError(
            f"In [parameters]: {shown(name)} cannot stand in a formula. A name is made of the "
            "letters a to z, digits and _, and does not start with a digit."
        )
    if what := meaning(name.lower()):
        raise InputError(f"In [parameters]: '{name}' is {what}. Choose another name.")


def _spellings(names: Mapping[str, Any], where: str) -> dict[str, str]:
    """Each name by its lower case."""
    found: dict[str, str] = {}
    for name in names:
        if (first := found.setdefault(name.lower(), name)) != name:
            raise InputError(
                f"{where}: {shown(first)} and {shown(name)} are one name, since letter case does "
                "not matter. Rename or remove one."
            )
    return found
