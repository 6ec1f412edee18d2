"""The TOML of a problem file, forgiving what people type where the meaning is plain."""

import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from meshes.cad import is_geometry
from meshes.errors import InputError, unknown
from meshes.read.text import decode
from problems.expression import DECIMAL_COMMA, shown

MAX_BYTES = 1_000_000

_PATH = re.compile(r'(?im)^([ \t]*"?(?:mesh|facets)"?[ \t]*=[ \t]*")([^"\n]*)')
_BARE_NAME = re.compile(
    r"""(?im)^([ \t]*\[[ \t]*(?:region|boundary|quantity)[ \t]*\.)([^"'\]\n]+)\]"""
)


def read_text(path: Path) -> tuple[str, list[str]]:
    """The decoded text, and notices."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > MAX_BYTES or data.startswith(b"$MeshFormat") or is_geometry(path):
        raise InputError("It is not a problem file. For a mesh, 'hypercircle init' writes one.")
    return decode(data, "The problem file")


def load(text: str) -> dict[str, Any]:
    """The tables of a problem file."""
    # Text pasted from a web page has no-break spaces.
    text = re.sub(r"[\u00a0\u202f]", " ", text)
    # In a path, a backslash is a separator, unless it is TOML's escape of a character.
    repaired = _PATH.sub(lambda m: m[1] + re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", m[2]), text)
    # TOML wants quotes round names with spaces, accents or dots.
    repaired = _BARE_NAME.sub(lambda m: f"{m[1]}'{m[2].strip()}']", repaired)
    try:
        return tomllib.loads(repaired)
    except RecursionError:
        raise InputError(
            "Its arrays are nested too deeply. A matrix is [[1, 0], [0, 1]]."
        ) from None
    except ValueError as error:
        raise _syntax_error(text, str(error)) from None


def table(value: Any, where: str, keys: Collection[str]) -> dict[str, Any]:
    """A table with its keys in lower case, none of them unknown."""
    found: dict[str, Any] = {}
    for spelling, entry in as_table(value, where).items():
        key = spelling.strip().lower()
        if key not in keys:
            raise InputError(f"In {where}: {unknown('key', spelling.lower()[:60], keys)}")
        if key in found:
            raise InputError(f"In {where}, '{key}' is given twice. Remove one.")
        found[key] = entry
    return found


def as_table(value: Any, where: str) -> Mapping[str, Any]:
    """Refuse what is not a table."""
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a section: its name in single brackets, then its keys.")
    return value


def named_sections(document: Mapping[str, Any], kind: str) -> list[tuple[str, str, Any]]:
    """The name, the heading and the content of each [kind.name]."""
    found = as_table(document.get(kind, {}), f"[{kind}.NAME]")
    if not all(isinstance(content, dict) for content in found.values()):
        raise InputError(f"Each {kind} needs a section of its own, headed [{kind}.NAME].")
    return [(name, f"[{kind}.{name[:60]}]", content) for name, content in found.items()]


def choice(value: Any, key: str, choices: Collection[str]) -> str:
    """One of some words, in any letter case."""
    word = folded(str(value))
    if word not in choices:
        raise unknown(key, word[:60], choices)
    return word


def locate(value: Any, key: str, folder: Path) -> Path:
    """The file that a key names, also if it was typed where letter case does not matter."""
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"'{key}' must be a path in quotes, as in {key} = \"part.msh\".")
    wanted = Path(value.strip().replace("\\", "/"))
    path = folder
    try:
        for part in wanted.expanduser().parts:
            alike = [] if (path / part).exists() else _spelt_like(part, path)
            path = alike[0] if len(alike) == 1 else path / part
        if path.exists():
            return path
    except (OSError, RuntimeError):
        pass
    raise InputError(
        f"'{key}' names the file '{folder / wanted}', which does not exist. "
        "Give its path relative to the problem file."
    )


def _spelt_like(name: str, folder: Path) -> list[Path]:
    return [entry for entry in folder.iterdir() if folded(entry.name) == folded(name)]


def folded(name: str) -> str:
    """A name without the differences that case, padding and Unicode forms make."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _syntax_error(text: str, message: str) -> InputError:
    cause, _, position = message.partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    value = line.partition("=")[2].partition("#")[0].strip()
    if "twice" in cause or "overwrite" in cause:
        remedy = "It is given twice. Remove one."
    elif re.fullmatch(r"[-+]?[\d.]*,\d[\d.,eE+-]*", value):
        remedy = DECIMAL_COMMA
    elif re.search("[“”„‘’]", line):
        remedy = 'Use straight quotes, ".'
    elif value and value[0] not in "\"'":
        remedy = 'Write a number as 0.5, an array as [1, 0], and all else in quotes: "2*x".'
    else:
        remedy = f"{cause[:80]}. Write a [section] or key = value, and comments after #."
    return InputError(f"Line {number}, {shown(line)}, is not valid TOML. {remedy}")
