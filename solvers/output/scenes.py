"""Sketches as PyVista scenes: the indicators on the mesh, and each field in a way that suits it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyvista as pv
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap

type Sketch = Mapping[str, np.ndarray]

INK = "#1c2733"
_ZONE = LinearSegmentedColormap.from_list("zone", ["#dde6ee", "#d1495b"])
# Without their darkest part, on which arrows would vanish.
_BLUES, _REDS = (
    LinearSegmentedColormap.from_list(name, colormaps[name](np.linspace(0.06, 0.72, 32)))
    for name in ("YlGnBu", "YlOrRd")
)
_ARROWS_ACROSS = 26
# The largest displacement is drawn as this fraction of the body's size.
_DEFORMATION = 0.1


class _Style(NamedTuple):
    title: str
    colours: Colormap
    # "full", "trimmed" (a singular peak would leave one colour for all the rest), or "fraction".
    limits: str = "trimmed"


_STYLES = {
    "u": _Style("Solution u", colormaps["viridis"], "full"),
    "flux": _Style("Flux", _BLUES),
    "curl_u": _Style("curl u", _REDS),
    "velocity": _Style("Velocity", _BLUES, "full"),
    "pressure": _Style("Pressure", colormaps["coolwarm"]),
    "displacement": _Style("Displacement", colormaps["viridis"], "full"),
    "von_mises": _Style("Von Mises stress", colormaps["YlOrRd"]),
    "contact": _Style("Contact zone", _ZONE, "fraction"),
    "contact_force": _Style("Contact force", _REDS),
    "plastic_zone": _Style("Plastic zone", _ZONE, "fraction"),
    "volume_fraction": _Style("Volume fraction", colormaps["coolwarm"], "fraction"),
}


@dataclass
class Scene:
    """A surface coloured by its array `value`, and what is drawn over it."""

    title: str
    surface: pv.PolyData
    colours: Colormap
    limits: tuple[float, float]
    axis: int
    is_log: bool = False
    style: dict[str, Any] = field(default_factory=dict)
    overlays: list[tuple[pv.PolyData, dict[str, Any]]] = field(default_factory=list)

    def add_to(self, plotter: pv.Plotter, **options: Any) -> None:
        """Add the scene to the active view, and aim its camera."""
        light = {"lighting": False} if self.axis < 0 else {"ambient": 0.66, "diffuse": 0.4}
        plotter.add_mesh(
            self.surface,
            scalars="value",
            cmap=self.colours,
            clim=self.limits,
            log_scale=self.is_log,
            **light | self.style | options,
        )
        for shape, style in self.overlays:
            if shape.n_points:
                plotter.add_mesh(shape, **{"color": INK, "lighting": False} | style)
        plotter.renderer.enable_parallel_projection()
        if self.axis < 0:
            plotter.view_xy(render=False)
        else:
            towards = np.roll([0.95, 1.0, 0.62], self.axis)
            plotter.view_vector(towards, viewup=np.roll([1, 0, 0], self.axis), render=False)


def outline(whole: Sketch) -> pv.PolyData:
    """The boundary of a 2D domain, or the creases of a 3D one."""
    surface = _triangles(whole).clean().compute_normals(point_normals=False)  # orients the faces
    return surface.extract_feature_edges(35, non_manifold_edges=False)


def indicator_scene(title: str, sketch: Sketch, edges: pv.PolyData) -> Scene:
    """η_T on a logarithmic scale, with the mesh as far as it can be seen."""
    corners, values = sketch["corners"], sketch["indicator"]
    sizes = 3 + _is_quadrilateral(corners)
    numbers = np.flatnonzero(np.arange(4) < sizes[:, None])
    faces = pv.CellArray.from_arrays(np.append(0, np.cumsum(sizes)), numbers, deep=True)
    surface = pv.PolyData(corners.reshape(-1, 3), faces=faces)
    high = values.max() or 1.0
    low = np.clip(np.percentile(values, 0.5), 1e-4 * high, high / 3)
    surface.cell_data["value"] = np.maximum(values, low)
    parts = 4 / sketch["is_edge"].sum(axis=1).mean() if "is_edge" in sketch else 1  # of an edge
    opacity = np.clip(30 * parts / np.sqrt(len(corners)), 0.06, 0.7)
    style = {"show_edges": True, "edge_color": INK, "edge_opacity": opacity, "line_width": 1}
    scene = Scene(
        title, surface, colormaps["YlOrRd"], (low, high), int(sketch["axis"]), True, style
    )
    if "is_edge" in sketch:
        scene.style["show_edges"] = False
        ends = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2)[sketch["is_edge"]]
        lines = pv.line_segments_from_points(ends.reshape(-1, 3))
        scene.overlays.append((lines, {"opacity": opacity, "line_width": 1}))
    if scene.axis >= 0:
        scene.overlays.append((edges, {"color": "#8593a1"}))
    return scene


def field_scenes(sketch: Sketch, edges: pv.PolyData) -> list[Scene]:
    """A scene for each scalar and vector field; on the deformed body if there is a displacement."""
    names = [name for name in sketch if name != "corners" and sketch[name].ndim in (2, 3)]
    axis, remark = int(sketch["axis"]), ""
    if "displacement" in sketch:
        moves = _in_3d(sketch["displacement"])
        farthest = np.linalg.norm(moves, axis=2).max() or np.inf
        factor = float(f"{_DEFORMATION * sketch['scale'] / farthest:.1g}")
        sketch = {**sketch, "corners": sketch["corners"] + factor * moves / sketch["scale"]}
        remark = f", deformed × {factor:g}" if factor else ""
    plain, scenes = _triangles(sketch), []
    for name in names:
        style = _STYLES.get(name, _Style(name.replace("_", " ").capitalize(), colormaps["viridis"]))
        is_vector = sketch[name].ndim == 3
        if is_vector and name == "u":
            style = _STYLES["flux"]._replace(title=style.title)
        values = np.linalg.norm(sketch[name], axis=2) if is_vector else sketch[name]
        surface = plain.copy(deep=False)
        surface.point_data["value"] = np.nan_to_num(values.ravel())
        limits = _limits(style.limits, values, sketch["corners"])
        scene = Scene(style.title + remark, surface, style.colours, limits, axis)
        if remark or axis >= 0:
            scene.overlays.append((edges, {"color": "#8593a1"}))
        if is_vector and name != "displacement":
            scene.overlays.append((_arrows(scene, _in_3d(sketch[name])), {}))
        elif name == "u":
            levels = np.linspace(*limits, 17)[1:-1]
            lines = surface.contour(levels, scalars="value", compute_scalars=False)
            scene.overlays.append((lines, {"color": "white", "opacity": 0.45}))
        scenes.append(scene)
    return scenes


def _is_quadrilateral(corners: np.ndarray) -> np.ndarray:
    return (corners[:, 2] != corners[:, 3]).any(axis=1)


def _triangles(sketch: Sketch) -> pv.PolyData:
    corners = sketch["corners"]
    first = 4 * np.arange(len(corners))[:, None]
    is_quad = _is_quadrilateral(corners)
    faces = np.concatenate([first + np.array([0, 1, 2]), first[is_quad] + np.array([0, 2, 3])])
    return pv.PolyData.from_regular_faces(corners.reshape(-1, 3), faces)


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return np.pad(np.nan_to_num(vectors), [(0, 0), (0, 0), (0, 3 - vectors.shape[2])])


def _limits(kind: str, values: np.ndarray, corners: np.ndarray) -> tuple[float, float]:
    if kind == "fraction":
        return 0.0, 1.0
    values = np.nan_to_num(values)
    low, high = values.min(), values.max()
    if kind == "trimmed":
        diagonals = corners[:, 2:] - corners[:, :2]
        areas = np.linalg.norm(np.cross(diagonals[:, 0], diagonals[:, 1]), axis=1).astype(float)
        every = slice(None, None, 1 + len(areas) // 50_000)
        inner = np.quantile(
            values[every].ravel(),
            [0.004, 0.996],
            weights=areas[every].repeat(4) + 1e-300,
            method="inverted_cdf",
        )
        if 1e-3 * (high - low) < inner[1] - inner[0] < 0.7 * (high - low):
            low, high = inner
    if high - low <= 1e-9 * abs(high):  # a constant: do not colour its rounding errors
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    return float(low), float(high)


def _arrows(scene: Scene, vectors: np.ndarray) -> pv.PolyData:
    """Arrows on a regular grid in the plane of the domain or of the cut."""
    surface = scene.surface.copy(deep=False)
    surface.point_data["vector"] = vectors.reshape(-1, 3)
    low, high = np.reshape(surface.bounds, (3, 2)).T
    sides = np.delete(high - low, scene.axis)
    step = max(np.sqrt(sides.prod()) / _ARROWS_ACROSS, sides.max() / (1.7 * _ARROWS_ACROSS))
    step *= 1 if scene.axis < 0 else 1.5
    counts = np.maximum(np.rint((high - low) / step), 1).astype(int)
    ticks = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    ticks[scene.axis] = high[[scene.axis]]
    grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 3)
    probes = pv.PolyData(grid).sample(surface, tolerance=1e-5, locator="static_cell")
    lengths = np.linalg.norm(probes["vector"], axis=1)
    shown = lengths > 1e-3 * scene.limits[1]
    if not shown.any():
        return pv.PolyData()
    sizes = 0.85 * step * np.sqrt(np.minimum(lengths[shown] / np.quantile(lengths[shown], 0.9), 1))
    arrows = probes["vector"][shown] * (sizes / lengths[shown])[:, None]
    tails = grid[shown] - arrows / 2
    tails[:, scene.axis] += np.abs(arrows[:, scene.axis]) / 2 + 0.05 * step  # clear of the surface
    cloud = pv.PolyData(tails)
    cloud["arrow"] = arrows
    shape = pv.Arrow(
        tip_length=0.4, tip_radius=0.15, shaft_radius=0.035, tip_resolution=8, shaft_resolution=6
    )
    return cloud.glyph(orient="arrow", scale="arrow", geom=shape)
