"""A Gmsh script as tokens, cut where Gmsh's own scanner cuts it."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from meshes.cad import GeometryFault

# Gmsh reads bytes. Its strings have no escapes, and only "\n" ends a comment.
_TOKEN = re.compile(
    r"""(?P<gap>(?:[ \t\r\n\f]+|//[^\n]*|/\*.*?\*/)*+)
    (?P<text>"[^"]*"|'[^']*'|/\*|[A-Za-z_]\w*|(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?|.|\Z)""",
    re.ASCII | re.DOTALL | re.VERBOSE,
)


class Token(NamedTuple):
    """A word, number, string or sign.

    Attributes:
        gap: The blanks and line ends that stand for the space and the comments before it.
        text: The token, with one character for each byte. The last token of a file is empty.
        line: Where it starts.
    """

    gap: str
    text: str
    line: int

    @property
    def is_string(self) -> bool:
        return self.text.startswith(('"', "'"))

    @property
    def starts_a_name(self) -> bool:
        """Whether a string, or an expression for one, may start with it."""
        return self.is_string or self.text.isidentifier()

    def path(self, folder: Path) -> Path:
        """The file that this string names."""
        return folder / os.fsdecode(self.text[1:-1].encode("latin-1"))


def tokenise(path: Path) -> list[Token]:
    """The tokens of a script."""
    data = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if b"\0" in data:
        raise GeometryFault(f"'{path.name}' is not a script that Gmsh reads. Save it as UTF-8.")
    tokens, line = [], 1
    for match in _TOKEN.finditer(data.decode("latin-1")):
        gap, text = match.groups()
        line += gap.count("\n")
        if text in ('"', "'", "/*"):
            raise GeometryFault(f"the {text} in line {line} of '{path.name}' is never closed.")
        tokens.append(Token("\n" * gap.count("\n") or " " * bool(gap), text, line))
        line += text.count("\n")
    return tokens


def quoted(path: Path | str) -> str:
    """A path as a string of Gmsh's."""
    text = os.fsencode(path).decode("latin-1")
    if '"' in text and "'" in text:
        raise GeometryFault(f"Gmsh cannot name {path}, which has both kinds of quotes. Rename it.")
    return f"'{text}'" if '"' in text else f'"{text}"'


def find(tokens: list[Token], start: int, signs: tuple[str, ...]) -> int:
    """The first of some signs from `start` on that is outside all brackets, or the last token."""
    depth = 0
    for position in range(start, len(tokens)):
        text = tokens[position].text
        if depth <= 0 and text in signs:
            return position
        depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
    return len(tokens) - 1
