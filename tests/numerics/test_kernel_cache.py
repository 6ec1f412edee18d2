"""Kernels equal those of DOLFINx, are compiled once, and survive killed and concurrent runs."""

import os
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import ROOT, unit_box

from numerics import kernel_cache
from numerics.forms import compile_form, evaluate, integrate

AREA = """
import support, ufl
from numerics.forms import integrate
print(integrate(1 * ufl.dx(support.unit_box(2, 1).domain)))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, for this process and those that it starts."""
    folder = tmp_path / "hypercircle"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{ROOT / 'tests'}", prepend=os.pathsep)
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: folder)
    monkeypatch.setattr(kernel_cache, "_loaded", {})
    return folder


def area():
    """The area of the unit square, as a run that has loaded no kernel yet finds it."""
    kernel_cache._loaded.clear()
    return integrate(1 * ufl.dx(unit_box(2, 1).domain))


def start_a_run():
    return subprocess.Popen([sys.executable, "-c", AREA], stdout=subprocess.PIPE, text=True)


def use_compiler(folder, monkeypatch, prelude):
    """Set CC to a script that runs some shell code before the real compiler."""
    script = folder / "compiler.sh"
    script.write_text(f'{prelude}\nexec {os.environ.get("CC", "cc")} "$@"\n')
    monkeypatch.setenv("CC", f"sh {script}")


def test_forms_and_expressions_equal_those_of_dolfinx(tmp_path):
    domain = unit_box(2, 2).domain
    V = fem.functionspace(domain, ("Lagrange", 1))
    dropped, u = fem.Function(V), fem.Function(V)
    u.x.array[:] = np.arange(len(u.x.array))
    c, v = fem.Constant(domain, 3.0), ufl.TestFunction(V)
    tags = mesh.meshtags(domain, 2, np.arange(4), np.array([5, 5, 6, 7], np.int32))
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    # Differentiation drops the first coefficient, so the kernel's numbering is not UFL's.
    form = ufl.derivative((c * u**2 + dropped) * dx((5, 7)) + u * dx + u("+") * ufl.dS, u, v)
    options = {"jit_options": {"cache_dir": tmp_path}}
    expected = fem.assemble_vector(fem.form(form, **options)).array
    assert fem.assemble_vector(compile_form(form)).array == pytest.approx(expected, rel=1e-13)

    expression, points = ufl.derivative(c * u**2 + dropped, u, v), np.array([[0.2, 0.3], [0, 1]])
    expected = fem.Expression(expression, points, **options).eval(domain, np.arange(8))
    assert evaluate(domain, expression, points) == pytest.approx(expected, rel=1e-13)


def test_a_compilation_that_was_killed_does_not_block_the_next(cache, tmp_path, monkeypatch):
    mark = tmp_path / "killed"
    use_compiler(tmp_path, monkeypatch, f"mkdir {mark} && kill -KILL $PPID && exit")
    with start_a_run() as run:
        assert run.wait(120) == -9
    assert not list(cache.glob("*.so"))
    assert area() == pytest.approx(1)
    assert len(list(cache.glob("*.so"))) == 1


def test_runs_that_start_together_compile_once(cache, tmp_path, monkeypatch):
    calls = tmp_path / "calls"
    use_compiler(tmp_path, monkeypatch, f"echo call >> {calls}; sleep 1")
    runs = [start_a_run() for _ in range(2)]
    assert [float(run.communicate(timeout=120)[0]) for run in runs] == pytest.approx([1, 1])
    assert area() == pytest.approx(1)
    assert calls.read_text().split() == ["call"]


def test_other_flags_make_another_kernel(cache, monkeypatch):
    for count, flags in (1, "-O0"), (2, ""), (2, "-O0"):
        monkeypatch.setenv("HYPERCIRCLE_CFLAGS", flags)
        assert area() == pytest.approx(1)
        assert len(list(cache.glob("*.so"))) == count


def test_a_deleted_or_damaged_cache_is_rebuilt(cache, tmp_path, monkeypatch):
    area()
    (library,) = cache.glob("*.so")
    # A path that this process has not loaded yet
    damaged = tmp_path / library.name
    damaged.touch()
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path)
    assert area() == pytest.approx(1)
    assert damaged.stat().st_size > 0
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path / "deleted")
    assert area() == pytest.approx(1)


def test_a_failing_compiler_is_quoted_and_leaves_no_kernel(cache, tmp_path, monkeypatch):
    use_compiler(tmp_path, monkeypatch, "echo out of memory >&2; exit 1")
    with pytest.raises(RuntimeError, match="out of memory"):
        area()
    assert [path.suffix for path in cache.iterdir()] == [".lock"]
