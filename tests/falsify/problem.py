"""A problem with its solution in closed form, and its text as a problem file."""

import json
from dataclasses import dataclass, field

import numpy as np

from falsify.boxes import REGIONS, SIDES, Box
from falsify.formulas import Formula, dot

KEYS = {"poisson": ("diffusion", "reaction"), "eddy": ("permeability", "conductivity")}


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """−div(k A ∇u) + d u = f, or curl(k⁻¹curl u) + d u = f. Vectors are lists of formulas.

    Attributes:
        equation: A key of KEYS.
        box: The domain and its mesh.
        u: The solution.
        k: The scalar factor of K, or μ.
        tensor: The constant matrix A, unless K is scalar.
        d: The reaction, or σ.
        source: f.
        dirichlet: The data by side.
        neumann: The same.
        robin: h and the ambient value, on some of the sides in `neumann`.
        places: Where u, k or d are rough.
        by_region: Whether what steps at the regions' interface is given region by region.
        quantities: What the file asks for.
    """

    equation: str
    box: Box
    u: Formula | list
    k: Formula
    tensor: np.ndarray | None = None
    d: Formula
    source: Formula | list
    dirichlet: dict
    neumann: dict
    robin: dict = field(default_factory=dict)
    places: tuple = ()
    by_region: bool = False
    quantities: tuple = ()

    @property
    def matrix(self):
        return np.eye(self.box.dim) if self.tensor is None else self.tensor

    @property
    def flux(self):
        """−k A ∇u."""
        slopes = [self.u.diff(axis) for axis in range(self.box.dim)]
        return [-self.k * dot(row, slopes) for row in self.matrix]

    def coefficients(self, region=None):
        """The keys of [coefficients], or of the region with this number."""
        k = self.k if self.tensor is None else [[a * self.k for a in row] for row in self.tensor]
        keys = dict(zip((*KEYS[self.equation], "source"), (k, self.d, self.source), strict=True))
        if region is None:
            return keys
        return each(lambda formula: formula.on_side(self.box.interface, region == 0), keys)

    def toml(self, mesh):
        """The problem file, which names the mesh file."""
        sections = {"coefficients": self.coefficients()}
        if self.by_region:
            sections = {f"region.{name}": self.coefficients(i) for i, name in enumerate(REGIONS)}
        sections |= {f"boundary.{name}": keys for name, keys in self.boundary().items()}
        sections |= {f"quantity.{quantity.name}": quantity.keys for quantity in self.quantities}
        lines = [f'equation = "{self.equation}"', f'mesh = "{mesh}"']
        lines += [f'{key} = "{word}"' for key, word in self.head.items()]
        for name, keys in each(_typed, sections).items():
            lines += ["", f"[{name}]", *(f"{key} = {json.dumps(v)}" for key, v in keys.items())]
        return "\n".join([*lines, ""])

    @property
    def head(self):
        """Further keys at the top of the file."""
        return {}

    def boundary(self):
        """The keys of each [boundary.…], by name."""
        sections = {}
        for side, datum in self.neumann.items():
            if any(datum) if isinstance(datum, list) else datum:
                sections[SIDES[side]] = {"neumann": datum}
            elif self.dirichlet:
                sections[SIDES[side]] = {"neumann": Formula()}
        for side, (h, ambient) in self.robin.items():
            sections.setdefault(SIDES[side], {}).update(robin=h, ambient=ambient)
        default = self.default_dirichlet
        for side, datum in self.dirichlet.items():
            sections["default" if datum is default else SIDES[side]] = {"dirichlet": datum}
        return sections

    @property
    def default_dirichlet(self):
        data = list(self.dirichlet.values())
        return max(data, key=lambda datum: sum(datum is other for other in data), default=None)


def each(function, data):
    """Nested dictionaries and lists, with the function applied to their formulas."""
    if isinstance(data, dict):
        return {key: each(function, value) for key, value in data.items()}
    return [each(function, part) for part in data] if isinstance(data, list) else function(data)


def _typed(entry):
    if not isinstance(entry, Formula):
        return entry
    return float(entry(())) if entry.is_number else str(entry)
