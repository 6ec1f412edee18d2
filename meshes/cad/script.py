"""The check of a Gmsh script, and the copy of it that Gmsh gets to run.

The copy has the same lines, but no comments, and none of the commands that mesh, save or end the
process. It lies in a folder of ours, where Gmsh finds no option file to load along with it.
"""

import itertools
from pathlib import Path

from meshes.cad import GeometryFault
from meshes.cad.tokens import Token, find, quoted, tokenise

_RUN_PROGRAMS = {"SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess"}
_LOAD = {"Include", "Merge", "MergeWithBoundingBox"}
# The formats that Gmsh never takes for a script: by ending, and by the start of the file.
_DATA_ENDINGS = {".step", ".stp", ".brep", ".iges", ".igs", ".stl"}
_DATA_HEADERS = (b"$MeshFormat", b"$PostFormat")

_WRITE = {"Save", "Print", "CreateDir"}
_RECOMBINE = {"Recombine", "RecombineMesh"}
_IMPROVE_THE_MESH = {"RefineMesh", "AdaptMesh", "RenumberMeshNodes", "RenumberMeshElements"}
_RESHAPE_THE_MESH = {"Plugin", "TransformMesh"}
# Functions of a file name that is relative to the script.
_OPEN = {"ShapeFromFile", "ListFromFile", "FileExists", "FixRelativePath"}

_MESH_IT_YOURSELF = "If you trust it, mesh it with Gmsh, and name the .msh file."


class Scripts:
    """A script and all that it loads, checked and copied into a folder.

    Attributes:
        main: The copy of the script itself.
        originals: The file that each copy stands for.
        recombines: Whether a script asked for quadrilaterals or hexahedra.
    """

    def __init__(self, path: Path, folder: Path) -> None:
        self.originals: dict[Path, Path] = {}
        self.recombines = False
        self._folder = folder
        self._open: list[Path] = []
        self._meshes = False
        self._included: set[Path] = set()
        self._written: list[tuple[Path | None, str]] = []
        self.main = self._copy(path.absolute())
        for target, where in self._written:
            if target in self._included or (target is None and self._included):
                raise GeometryFault(
                    f"{where} may write a script that is then included, which cannot be checked. "
                    + _MESH_IT_YOURSELF
                )

    def _copy(self, path: Path) -> Path:
        if path.resolve() in self._open:
            raise GeometryFault(f"'{path.name}' includes itself. Remove that Include or Merge.")
        tokens = tokenise(path)
        _refuse_programs(tokens, path)
        refuse_programs_in_options(path)
        copy = self._new_name(path, ".geo")
        self._open.append(path.resolve())
        pieces, start = [], 0
        while start < len(tokens):
            text, last = self._rewritten(tokens, start, path) or (tokens[start].text, start)
            lines = tokens[last].line - tokens[start].line
            pieces += [tokens[start].gap, text, "\n" * lines]
            start = last + 1
        self._open.pop()
        # Gmsh overlooks a last line that has no end.
        copy.write_bytes("".join([*pieces, "\n"]).encode("latin-1"))
        return copy

    def _new_name(self, path: Path, ending: str) -> Path:
        name = self._folder / f"{len(self.originals)}{ending}"
        self.originals[name] = path
        return name

    def _rewritten(self, tokens: list[Token], start: int, path: Path) -> tuple[str, int] | None:
        """What replaces the tokens from `start` on, and the last of them. None keeps the first."""
        word = tokens[start].text
        if not word.isidentifier():
            return None
        following, where = tokens[start + 1], _where(tokens[start], path)
        # Most commands are not reserved words: "Mesh 2;" is one, but "Mesh.Algorithm = 1;" is not.
        has_argument = following.starts_a_name or following.text[:1].isdigit()

        def end() -> int:
            return find(tokens, start, (";",))

        if word in _LOAD and has_argument:
            if not following.is_string or tokens[start + 2].text != ";":
                raise GeometryFault(
                    f"the {word} in {where} computes its file's name, so that file cannot be "
                    f'checked. Write the name out, as in {word} "part.geo";'
                )
            return self._loading(word, following.path(path.parent), where), start + 2
        if word == "Mesh" and (
            (has_argument and following.text != "View") or following.text == "("
        ):
            self._meshes = True
            return "", end()
        if word in _RESHAPE_THE_MESH and self._meshes:
            raise GeometryFault(
                f"{where} works on the script's own mesh, which is not kept. {_MESH_IT_YOURSELF}"
            )
        if word in _RECOMBINE:
            self.recombines = True
            return "", end()
        if word in _IMPROVE_THE_MESH or (
            word in (*_WRITE, "OptimizeMesh", "PartitionMesh") and has_argument
        ):
            return "", end()
        if word == "SetOrder" and has_argument:
            return "Mesh.ElementOrder =", start
        if word == "Exit":
            return "Abort;", end()
        if word == "Printf" and tokens[sign := find(tokens, start, (">", ";"))].text == ">":
            target = [token for token in tokens[sign : end()] if token.text != ">"]
            is_plain = len(target) == 1 and target[0].is_string
            self._written.append(
                (target[0].path(path.parent).resolve() if is_plain else None, where)
            )
            return "", end()
        return self._relocated(tokens, start, path)

    def _relocated(self, tokens: list[Token], start: int, path: Path) -> tuple[str, int] | None:
        """As `_rewritten`, for what depends on where the script lies."""
        word = tokens[start].text
        if word in ("CurrentDir", "CurrentDirectory"):
            return quoted(f"{path.parent}/"), start
        if word == "CurrentFileName":
            return quoted(path.name), start
        if word in _OPEN and tokens[start + 1].text in ("(", "["):
            last = find(tokens, start + 2, (")", "]", ",", ";")) - 1
            name = " ".join(
                (self._relocated(tokens, i, path) or (tokens[i].text,))[0]
                for i in range(start + 2, last + 1)
            )
            is_relative = f'StrCmp(StrSub({name}, 0, 1), "/")'
            beside = f"StrCat({quoted(f'{path.parent}/')}, {name})"
            return f"{word}{tokens[start + 1].text}StrChoice({is_relative}, {beside}, {name})", last
        return None

    def _loading(self, command: str, path: Path, where: str) -> str:
        """The statement that loads our copy of a file."""
        if not path.is_file():
            # An error only if it is reached: it may stand behind If (FileExists(…)).
            self._included.add(path.resolve())
            message = f"there is no file {path}, which {where} loads".replace("%", "%%")
            return f"Error({quoted(message.replace('"', ''))});"
        with path.open("rb") as file:
            has_header = file.read(20).startswith(_DATA_HEADERS)
        ending = path.suffix.lower()
        if command == "Include" or not (has_header or ending in _DATA_ENDINGS):
            self._included.add(path.resolve())
            return f"{command} {quoted(self._copy(path))};"
        refuse_programs_in_options(path)
        link = self._new_name(path, ".msh" if has_header else ending)
        link.symlink_to(path)
        return f"{command} {quoted(link)};"


def refuse_programs_in_options(path: Path) -> None:
    """Check the option file that Gmsh would load along with a file. We never let it."""
    options = path.with_name(f"{path.name}.opt")
    if options.is_file():
        _refuse_programs(tokenise(options), options)


def _refuse_programs(tokens: list[Token], path: Path) -> None:
    for token, following in itertools.pairwise(tokens):
        # "System" is also a likely name for a variable.
        if token.text in _RUN_PROGRAMS or (token.text == "System" and following.starts_a_name):
            raise GeometryFault(
                f"{_where(token, path)} runs another program, with {token.text}. "
                + _MESH_IT_YOURSELF
            )


def _where(token: Token, path: Path) -> str:
    return f"line {token.line} of '{path.name}'"
