"""Geometry files for the tests, and the mark of tests that need Gmsh."""

import functools
import os
import subprocess
import sys

import pytest

DISC = 'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n'
SQUARE = """Point(1) = {0, 0, 0, 1}; Point(2) = {1, 0, 0, 1}; Point(3) = {1, 1, 0, 1};
Point(4) = {0, 1, 0, 1};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


def _python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


@functools.cache
def _why_no_gmsh():
    return _python("import gmsh; gmsh.initialize()").stderr.strip().rpartition("\n")[2]


def require_gmsh():
    if reason := _why_no_gmsh():
        stop = pytest.fail if os.environ.get("HYPERCIRCLE_REQUIRE_GMSH") else pytest.skip
        stop(f"Gmsh does not load: {reason}")


def written(folder, text, name="part.geo"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, "utf-8")
    return path


def exported(path, shapes):
    """A STEP or BREP file, from statements on Gmsh's `occ`."""
    plain = path.with_suffix(path.suffix.lower())
    process = _python(
        f"import gmsh; gmsh.initialize(); occ = gmsh.model.occ; {shapes}; "
        f"occ.synchronize(); gmsh.write({str(plain)!r})"
    )
    assert process.returncode == 0, process.stderr
    return plain.rename(path)
