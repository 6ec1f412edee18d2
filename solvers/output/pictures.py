"""Scenes as PNG images, each with a title and a colour bar, or in an interactive window."""

import io
from pathlib import Path

import matplotlib
import numpy as np
import pyvista as pv
from matplotlib import ticker
from PIL import Image, ImageChops, ImageDraw, ImageFont

from solvers.output.scenes import INK, Scene

_WINDOW = 900
_MARGIN, _TITLE, _BAR = 28, 46, 72
_FONT = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")


class Camera:
    """An off-screen window that takes picture after picture."""

    def __init__(self) -> None:
        self._plotter = pv.Plotter(off_screen=True, window_size=(_WINDOW, _WINDOW))
        self._plotter.set_background("white")

    def png(self, scenes: list[Scene], *, is_compact: bool = False) -> bytes:
        """The scenes side by side, or one above the other if they are wide."""
        panels = [_labelled(self._render(scene), scene) for scene in scenes]
        width, height = np.max([panel.size for panel in panels], axis=0).tolist()
        columns = 1 if width > 1.6 * height else len(panels)
        image = Image.new("RGB", (columns * width, len(panels) // columns * height), "white")
        for index, panel in enumerate(panels):
            image.paste(panel, (index % columns * width, index // columns * height))
        if is_compact:
            image = image.quantize(method=Image.Quantize.FASTOCTREE)
        encoded = io.BytesIO()
        image.save(encoded, "png", compress_level=3)
        return encoded.getvalue()

    def _render(self, scene: Scene) -> Image.Image:
        plotter = self._plotter
        plotter.suppress_rendering = True  # PyVista would render after every change
        plotter.clear_actors()
        scene.add_to(plotter, show_scalar_bar=False)
        # Fit the corners of the bounding box, as the camera sees them, into the window.
        camera = plotter.camera
        box = np.stack(np.meshgrid(*np.reshape(plotter.bounds, (3, 2))), axis=-1).reshape(-1, 3)
        right = np.cross(camera.direction, camera.up)
        axes = np.array([right, np.cross(right, camera.direction)]) / np.linalg.norm(right)
        camera.parallel_scale = 1.01 * np.abs((box - camera.focal_point) @ axes.T).max()
        plotter.suppress_rendering = False
        plotter.render()
        image = Image.fromarray(plotter.screenshot(return_img=True))
        return image.crop(ImageChops.invert(image).getbbox())


def show(scenes: list[Scene]) -> None:
    """Open the scenes in a window with linked views, and return once it is closed."""
    columns = int(np.ceil(np.sqrt(len(scenes)))) if len(scenes) > 3 else len(scenes)
    rows = -(-len(scenes) // columns)
    plotter = pv.Plotter(shape=(rows, columns), title="hypercircle", window_size=(1400, 800))
    for index, scene in enumerate(scenes):
        plotter.subplot(*divmod(index, columns))
        title = scene.title.encode("ascii", "ignore").decode()  # all that VTK's font has
        bar = {"title": title, "n_labels": 2, "width": 0.8, "position_x": 0.1, "vertical": False}
        scene.add_to(plotter, scalar_bar_args=bar)
    plotter.link_views()
    plotter.show()


def _labelled(view: Image.Image, scene: Scene) -> Image.Image:
    width = max(view.width, 640) + 2 * _MARGIN
    panel = Image.new("RGB", (width, view.height + _TITLE + _BAR + 2 * _MARGIN), "white")
    panel.paste(view, ((width - view.width) // 2, _MARGIN + _TITLE))
    pen = ImageDraw.Draw(panel)
    pen.text((width / 2, _MARGIN), scene.title, INK, ImageFont.truetype(_FONT, 25), anchor="ma")

    length, top = 520, _MARGIN + _TITLE + view.height + 26
    left = (width - length) // 2
    colours = scene.colours(np.linspace(0, 1, length)[None], bytes=True)
    panel.paste(Image.fromarray(colours).resize((length, 16)), (left, top))
    font = ImageFont.truetype(_FONT, 19)
    for fraction, text in _ticks(scene):
        x = left + fraction * (length - 1)
        pen.line([(x, top + 16), (x, top + 22)], INK)
        pen.text((x, top + 26), text, INK, font, anchor="ma")
    return panel


def _ticks(scene: Scene) -> list[tuple[float, str]]:
    """Round values on the colour bar: where each lies, from 0 to 1, and its label."""
    low, high = scene.limits
    if scene.is_log:
        steps = (1,) if high > 100 * low else (1, 3) if high > 12 * low else (1, 2, 5)
        values = np.array(ticker.LogLocator(subs=steps, numticks=99).tick_values(low, high))
        fractions = np.log(values / low) / np.log(high / low)
    else:
        values = np.array(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        fractions = (values - low) / (high - low)
    is_plain = 1e-2 <= max(abs(low), abs(high)) < 1e5 and not scene.is_log
    return [
        (fraction, _label(value, is_plain))
        for fraction, value in zip(fractions, values, strict=True)
        if -1e-3 <= fraction <= 1.001
    ]


def _label(value: float, is_plain: bool) -> str:
    if is_plain or value == 0:
        return f"{round(value, 12) + 0.0:.10g}".replace("-", "−")
    text = np.format_float_scientific(value, 9, trim="-", exp_digits=1)
    return text.replace(".e", "e").replace("+", "").replace("-", "−")
