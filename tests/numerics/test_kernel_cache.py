"""The cache of compiled kernels."""

import pytest
import ufl
from support import unit_box

from numerics import kernel_cache as kernels
from numerics.forms import compile_form, integrate


def test_a_compilation_that_was_killed_does_not_block_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "cache_folder", lambda: tmp_path)
    form = 1 * ufl.dx(unit_box(2, 1).domain)
    compile_form(form)
    (marker,) = tmp_path.glob("*/*.c.cached")
    marker.unlink()
    monkeypatch.setattr(kernels, "_ready", set())
    assert integrate(form) == pytest.approx(1)
    assert marker.exists()
