"""The pictures and the report, also as a browser shows it."""

import html
import io
import os
import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from commands import heat_sink, history, run
from PIL import Image

from solvers.output import plots, scenes

HOSTILE = "</pre><script>document.title='taken'</script><img src=x> $\\frac$ &amp; é"


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn")
    path = heat_sink(folder, "<b>&$_$.toml", extra=f"\n# {HOSTILE}\n")
    line = f"poisson_lagrange --problem {shlex.quote(str(path))} --compare residual --max-levels 3"
    outcome = run(line, folder / "out", plots=True, ranks=2)
    assert (outcome.status, outcome.err) == (0, "") and "Could not" not in outcome.out
    return folder / "out", outcome


def coloured_share(source):
    pixels = np.asarray(Image.open(source).convert("RGB"), int)
    return np.mean(np.ptp(pixels, axis=2) > 40)


@pytest.mark.parametrize(
    ("name", "share"),
    [("solution", 0.2), ("indicators", 0.2), ("convergence", 1e-3), ("effectivity", 1e-3)],
)
def test_pictures_show_something(drawn, name, share):
    assert coloured_share(drawn[0] / f"{name}.png") > share


def test_the_report_needs_no_other_file(drawn):
    page = (drawn[0] / "report.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="(.{22})', page)
    assert sources == ["data:image/png;base64,"] * 6 and "url(" not in page
    assert html.escape(HOSTILE) in page and "<b>" not in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_shows_the_report(drawn, tmp_path):
    folder, outcome = drawn
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path}",
        (folder / "report.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout

    def text(pattern):
        return html.unescape(re.search(f"{pattern}>([^<]*)</", page)[1])

    assert text('id="verdict"') == outcome.last_line
    assert text("<title").endswith("<b>&$_$.toml") and HOSTILE in text("<pre")
    # The page's script has run, and has left only the last level in view.
    assert text("<output") == "Level 2"
    assert re.findall(r'alt="Level (\d)"[^>]* hidden', page) == ["0", "1"]
    for record in history(folder)["levels"]:
        assert f"<td>{record['level']}</td><td>{record['cells']:,}</td>" in page


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise ImportError('no such library')", "no such library"),
        ("import os; os.abort()", "SIGABRT"),
    ],
)
def test_results_stay_if_drawing_fails(tmp_path, monkeypatch, fault, reason):
    (tmp_path / "pyvista.py").write_text(fault)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    outcome = run("poisson_lagrange --max-levels 2 --show", tmp_path / "out", plots=True)
    assert outcome.status == 0 and outcome.last_line.endswith(", guaranteed.")
    assert reason in outcome.out and "--show needs a display" in outcome.out
    assert reason in (tmp_path / "out/report.html").read_text("utf-8")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names >= {"solution.vtu", "convergence.png"} and "solution.png" not in names


def test_the_band_between_the_bounds_is_shaded(drawn):
    plain = history(drawn[0])
    levels = [record | {"lower_bound": record["estimate"] / 2} for record in plain["levels"]]
    shares = [
        np.mean(np.asarray(Image.open(io.BytesIO(plots.convergence(each))).convert("L")) < 250)
        for each in (plain, plain | {"levels": levels})
    ]
    assert shares[1] > shares[0] + 0.1


def square(**fields):
    corners = np.array([[(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]], np.float32) - (0.5, 0.5, 0)
    found = {"corners": corners, "axis": np.array(-1), "scale": np.array(2.0)}
    return scenes.field_scenes(found | fields, scenes.outline(found))


def test_arrows_follow_the_velocity():
    velocity, pressure = square(velocity=np.tile([0, -3.0], (1, 4, 1)), pressure=np.zeros((1, 4)))
    ((arrows, _),) = velocity.overlays
    assert np.allclose(arrows["GlyphVector"] / np.abs(arrows["GlyphVector"]).max(), (0, -1, 0))
    assert pressure.overlays == [] and pressure.limits == (-1, 1)


def test_the_body_is_drawn_deformed():
    moves = np.array([[(0, 0), (1e-6, 0), (1e-6, 0), (0, 0)]])
    found = square(displacement=moves, plastic_zone=np.ones((1, 4)))
    titles = [f"{name}, deformed × 200000" for name in ("Displacement", "Plastic zone")]
    assert [scene.title for scene in found] == titles
    assert found[1].surface.bounds[:2] == pytest.approx((-0.5, 0.6))
