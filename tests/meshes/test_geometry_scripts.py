"""Scripts that run programs are refused, before Gmsh is even needed."""

import subprocess
import sys

import pytest
from geometry_files import SQUARE, written
from support import ROOT

from meshes.cad.script import Scripts
from meshes.read.cad import parse_geometry
from meshes.read.raw import Fault

CALL = 'SystemCall "true";'


@pytest.mark.parametrize(
    "line",
    [
        CALL,
        'NonBlockingSystemCall "true";',
        "System /* a comment */ 'true';",
        'command = "true"; System command;',
        'OnelabRun("name", "true");',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "true";',
        f'Printf("//"); {CALL}',
        f'Printf("\\"); {CALL}',  # Gmsh's strings have no escapes
        f'/* " */ {CALL}',
    ],
)
def test_running_a_program_is_refused_with_its_line(tmp_path, line):
    with pytest.raises(Fault, match=r"line 7 of 'part\.geo' runs another program"):
        parse_geometry(written(tmp_path, SQUARE + line))


@pytest.mark.parametrize(
    ("line", "culprit"),
    [
        ('Include "sub/outer.geo";', "sub/inner.txt"),
        ('Merge "view.pos";', "view.pos"),
        ('Merge "not_a_mesh.msh";', "not_a_mesh.msh"),
        ("", "part.geo.opt"),
        ('Merge "solid.step";', "solid.step.opt"),
    ],
)
def test_files_that_gmsh_would_load_are_checked_too(tmp_path, line, culprit):
    written(tmp_path, 'Merge "inner.txt";', "sub/outer.geo")
    written(tmp_path, "ISO-10303-21;", "solid.step")
    name = written(tmp_path, CALL, culprit).name
    with pytest.raises(Fault, match=f"line 1 of '{name}' runs another program"):
        parse_geometry(written(tmp_path, SQUARE + line))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('Include StrCat("other", ".geo");', "computes its file's name"),
        ('name = "other.geo"; Merge name;', "computes its file's name"),
        ('Printf("h = 1;") > "new.geo"; Include "new.geo";', "may write a script"),
        ('Include "part.geo";', "includes itself"),
        ("Mesh 2; Plugin(Crack).Run;", "the script's own mesh"),
        ('Printf("open);', "line 7 .* never closed"),
        ("/* open", "line 7 .* never closed"),
        ("// \0", "Save it as UTF-8"),
    ],
)
def test_what_cannot_be_checked_or_kept_is_refused(tmp_path, line, message):
    with pytest.raises(Fault, match=message):
        parse_geometry(written(tmp_path, SQUARE + line))


def test_words_in_comments_names_and_variables_are_harmless(tmp_path):
    kept = 'System = 1; SystemCalls = System; Physical Surface("SystemCall Include") = {1};'
    path = written(tmp_path, f"// {CALL}\n/* Include name;\n{CALL} */{kept}")
    assert Scripts(path, tmp_path).main.read_text().splitlines() == ["", "", kept]


def test_a_confined_process_cannot_start_a_program(tmp_path):
    code = (
        "import os, runpy, sys\n"
        "os.system('touch before')\n"
        "if not runpy.run_path(sys.argv[1])['forbid_programs'](): sys.exit(7)\n"
        "os.system('touch after')"
    )
    command = [sys.executable, "-c", code, ROOT / "meshes/cad/confinement.py"]
    if subprocess.run(command, cwd=tmp_path, timeout=60).returncode == 7:
        pytest.skip("This system has no filter for system calls.")
    assert [path.name for path in tmp_path.iterdir()] == ["before"]
