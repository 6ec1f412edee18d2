"""The convergence plot and the effectivity plot, as PNG images."""

import io
import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from solvers.output.history import History, Record, compared, effectivity, estimate_of, rate, target

_INK, _GREY, _BLUE, _RED = "#1c2733", "#6b7887", "#1f66b0", "#d1495b"
_STYLE: Any = {
    "font.size": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "grid.color": "#e6eaee",
    "legend.frameon": False,
    "lines.markersize": 4,
    "text.color": _INK,
    "text.parse_math": False,  # a name with dollar signs stays a name
    "text.usetex": False,
}
_PALETTE = [*colormaps["tab10"](range(1, 10)), *colormaps["tab20b"](range(0, 20, 4))]
# With more curves, the bounds and the indicators get a panel each.
_CURVES_PER_PANEL = 10
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@rc_context(_STYLE)
def convergence(history: History) -> bytes:
    """The estimate, the true error and the lower bound against the unknowns."""
    levels = history["levels"]
    (axes,) = _panels(history, "Convergence", "error")
    dofs, estimates, errors, floors = (
        _positive([record[key] for record in levels])
        for key in ("dofs", "estimate", "error", "lower_bound")
    )
    is_bound = all(record["guaranteed"] for record in levels)
    label = f"{'guaranteed bound' if is_bound else 'estimate'} ({history['estimator']})"
    is_zero = not np.isfinite(estimates).any()
    axes.plot(dofs, np.zeros(len(dofs)) if is_zero else estimates, "o-", color=_BLUE, label=label)
    if np.isfinite(errors).any():
        axes.plot(dofs, errors, "s--", color=_RED, markersize=3, linewidth=1.1, label="true error")
    if np.isfinite(floors).any():
        axes.fill_between(dofs, floors, estimates, color=_BLUE, alpha=0.2, linewidth=0)
        axes.plot(dofs, floors, color=_BLUE, linewidth=0.8, label="lower bound")
    span = len(levels) // 2
    if span >= 2 and (slope := rate(levels, len(levels) - 1, span)) is not None:
        ends = [-1 - span, -1]
        axes.plot(dofs[ends], 1.3 * estimates[ends], ":", color=_GREY, label=f"rate {slope:.2f}")
    _, tolerance = target(history) or ("", 0.0)
    if tolerance > 1e-3 * levels[-1]["estimate"]:
        axes.axhline(tolerance, color=_INK, linewidth=0.8, linestyle="-.", label="tolerance")
    if not is_zero:
        _logarithmic(axes, "y")
    axes.legend(loc="upper right")
    return _png(axes)


@rc_context(_STYLE)
def effectivities(history: History) -> bytes | None:
    """Each estimate over the true error; if that is unknown, over the one that drives the loop."""
    levels, driver = history["levels"], history["estimator"]
    names = list(dict.fromkeys([driver, *compared(levels)]))
    is_known = any(record["error"] for record in levels)
    if not is_known and not compared(levels):
        return None
    rows = levels if is_known else [record | {"error": record["estimate"]} for record in levels]
    curves = {
        name: _positive([effectivity(record, None if name == driver else name) for record in rows])
        for name in names
    }
    curves = {name: values for name, values in curves.items() if np.isfinite(values).any()}
    bounds = [name for name in curves if _is_bound(levels, None if name == driver else name)]
    groups = [list(curves)]
    if len(curves) > _CURVES_PER_PANEL:
        groups = list(filter(None, [bounds, [name for name in curves if name not in bounds]]))
    title, divisor = ("Effectivity", "true error") if is_known else ("Comparison", driver)
    height = max(4.8, 1.4 + 0.23 * max(map(len, groups)))
    panels = _panels(history, title, f"estimate / {divisor}", len(groups), height, labels=2.2)
    dofs = _positive([record["dofs"] for record in levels])
    for axes, group in zip(panels, groups, strict=True):
        palette, ends = itertools.cycle(_PALETTE), []
        axes.axhline(1, color=_INK, linewidth=0.8)
        for name in group:
            values, style = curves[name], "-" if name in bounds else "--"
            colour, width = (_BLUE, 2.2) if name == driver else (next(palette), 1.2)
            axes.plot(dofs, values, style, color=colour, marker=".", linewidth=width)
            last = np.flatnonzero(np.isfinite(values))[-1]
            ends.append((values[last], dofs[last], name, colour))
        if axes.dataLim.y1 > 4 * axes.dataLim.y0:
            _logarithmic(axes, "y")
        axes.set_xlabel("unknowns   (solid: guaranteed bound; dashed: indicator)")
        _label_ends(axes, sorted(ends))
    return _png(panels[0])


def _is_bound(levels: list[Record], name: str | None) -> bool:
    return all(entry["guaranteed"] for record in levels if (entry := estimate_of(record, name)))


def _label_ends(axes: Axes, ends: list[tuple]) -> None:
    """Names beside the curves' ends, pushed apart: a legend of 25 colours cannot be read."""
    axes.autoscale_view()
    to_axes = axes.transData + axes.transAxes.inverted()
    gap = 0.2 / (axes.get_position().height * axes.figure.bbox.height / axes.figure.dpi)
    steps = gap * np.arange(len(ends))
    lowest = np.array([to_axes.transform((x, y))[1] for y, x, *_ in ends]) - steps
    # The mean of pushing upwards and of pushing downwards keeps each cluster centred.
    lowest = (np.maximum.accumulate(lowest) + np.minimum.accumulate(lowest[::-1])[::-1]) / 2
    heights = np.clip(lowest, 0, 1 - gap * (len(ends) - 1)) + steps
    for (y, x, name, colour), height in zip(ends, heights, strict=True):
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.5, "relpos": (0, 0.5)}
        axes.annotate(
            f"{y:.2f}  {name}" if y < 1000 else f"{y:.0e}  {name}",
            (x, y),
            (1.04, height),
            textcoords="axes fraction",
            arrowprops=leader | {"patchA": None},
            color=colour,
            va="center",
            fontsize=9.5,
        )


def _panels(
    history: History,
    title: str,
    quantity: str,
    count: int = 1,
    height: float = 4.8,
    labels: float = 0.2,
) -> list[Axes]:
    """Axes side by side, each with `labels` inches free on its right."""
    width, left, bottom = 7.6, 0.85, 0.6
    figure = Figure(figsize=(count * width, height), dpi=150)
    dofs, panels = [record["dofs"] for record in history["levels"]], []
    for index in range(count):
        box = np.array([index * width + left, bottom, width - left - labels, height - 1.1])
        axes = figure.add_axes(tuple(box / np.tile(figure.get_size_inches(), 2)))
        axes.set(xlabel="unknowns", ylabel=quantity, xlim=(dofs[0] / 1.3, dofs[-1] * 1.3))
        _logarithmic(axes, "x")
        panels.append(axes)
    panels[0].set_title(f"{title}: {history['method']}, degree {history['degree']}", y=1.02)
    return panels


def _logarithmic(axes: Axes, name: str) -> None:
    """With labels in plain text, which spares Matplotlib's slow formula parser."""
    axes.set(**{f"{name}scale": "log"})
    low, high = getattr(axes, f"get_{name}lim")()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis = getattr(axes, f"{name}axis")
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 3 * low else ticker.AutoLocator()
    )
    axis.set_major_formatter(_tick)
    axis.set_minor_locator(ticker.NullLocator())


def _tick(value: float, _position: int) -> str:
    if 0.01 <= value < 10_000:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}·"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _positive(values: list[float | None]) -> np.ndarray:
    return np.array([value if value is not None and value > 0 else np.nan for value in values])


def _png(axes: Axes) -> bytes:
    encoded = io.BytesIO()
    axes.figure.canvas.print_figure(encoded, format="png", pil_kwargs={"compress_level": 3})
    return encoded.getvalue()
