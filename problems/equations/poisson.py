"""−div(K∇u) + d u = f, with u = u_D on Γ_D and K∇u·n = g on Γ_N."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem

from meshes.errors import InputError, unknown
from meshes.parallel import first_point
from meshes.points import place
from meshes.tagged import TaggedMesh, components_without
from numerics import measures
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from problems.conditions import Dirichlet, Neumann, Robin
from problems.fields import (
    Field,
    FromExact,
    anchored,
    identity,
    is_constant,
    is_zero,
    on_mesh,
    refuse_where,
    require,
    sample,
)
from problems.keys import Key
from problems.problem import Problem

# Pure Neumann data may miss their balance by this share, as when their numbers are rounded.
_IMBALANCE = 1e-6


@dataclass(frozen=True)
class Energy:
    """The form a(u, v) = (K∇u, ∇v) + (d u, v) + (h u, v)_Γ_R on one mesh.

    Without convection, `ds` is None.
    """

    K: Expr
    d: Expr
    dx: ufl.Measure
    h: Expr | None = None
    ds: ufl.Measure | None = None

    def __call__(self, u: Expr, v: Expr, weight: Expr | float = 1) -> ufl.Form:
        """a(u, v). With the DG0 test function as `weight`, each cell gets its part."""
        return self.of_flux(self.K * ufl.grad(u), u, v, weight)

    def of_flux(
        self, flux: Expr, u: Expr, v: Expr, weight: Expr | float = 1, trace: Expr | None = None
    ) -> ufl.Form:
        """The same with a field that stands for K∇u, and perhaps one that stands for u on Γ_R."""
        inside = (ufl.dot(flux, ufl.grad(v)) + self.d * u * v) * weight * self.dx
        return self.with_convection(inside, u if trace is None else trace, v * weight)

    def with_convection(self, form: ufl.Form, u: Expr, v: Expr) -> ufl.Form:
        """A form plus (h u, v)_Γ_R."""
        return form if self.ds is None else form + self.h * u * v * self.ds


@dataclass(frozen=True, kw_only=True)
class Diffusion(Problem):
    """A diffusion problem. Where only Neumann data hold and d = 0, u has mean zero.

    Attributes:
        diffusion: K, a positive scalar or a symmetric positive definite matrix.
        reaction: d ≥ 0.
        robin: h ≥ 0 in K∇u·n + h (u − ambient) = neumann, by boundary tag. That is Γ_R.
        ambient: By tag of Γ_R; zero where nothing is given.
    """

    equation = "poisson"
    keys = (
        Key("diffusion", 1.0, 1, "a number, a formula or a matrix", may_be_matrix=True),
        Key("reaction", 0.0, 0),
    )
    conditions = (Dirichlet, Neumann, Robin)
    outputs: ClassVar = {"u": 0, "flux": 1}
    boundary_outputs: ClassVar = {"outflow": 0}

    diffusion: Field = 1.0
    reaction: Field = 0.0
    robin: Mapping[int, Field] = field(default_factory=dict)
    ambient: Mapping[int, Field] = field(default_factory=dict)

    @property
    def has_numbers(self) -> bool:
        """Whether K and d are constant on each region."""
        return is_constant(self.diffusion) and is_constant(self.reaction)

    @property
    def robin_tags(self) -> tuple[int, ...]:
        """The tags with convection. Where h is the number 0, the condition is Neumann's."""
        return tuple(tag for tag, h in sorted(self.robin.items()) if not is_zero(h))

    @cached_property
    def floating(self) -> list[int]:
        """The connected parts on which the data fix u only up to a constant. Collective."""
        mesh, held = self.mesh, self.mesh.facets(self.dirichlet)[:, 0]
        for condition in self.robin_data(mesh):
            facets = Pieces.of_boundary(mesh, condition.tags)
            integrals, uncertainties, _ = _integrals(facets, condition.value)
            held = np.append(held, facets.cells[integrals + uncertainties > 0])
        if is_constant(self.reaction) or not components_without(mesh, held):
            reacts = sample(self.reaction, mesh).max(axis=1) > 0
        else:
            reacts = _integrals(Pieces.of_cells(mesh), on_mesh(self.reaction, mesh))[0] > 0
        return components_without(mesh, np.append(held, np.flatnonzero(reacts)))

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        self.check_coefficients(self.mesh)
        super().check()
        self._check_convection()
        for component in self.floating:
            self._check_balance(component)

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse K unless it is symmetric positive definite, and d unless d ≥ 0. Collective."""
        require("reaction", self.reaction, mesh, lambda d: d >= 0, "zero or positive")
        K = sample(self.diffusion, mesh)
        if K.ndim == 2:
            require("diffusion", self.diffusion, mesh, lambda k: k > 0, "positive")
            return
        if K.shape[2:] != (mesh.dim, mesh.dim):
            raise InputError(f"'diffusion' must be a scalar or a {mesh.dim} × {mesh.dim} matrix.")
        skew = np.abs(K - K.swapaxes(2, 3)).max(axis=(1, 2, 3))
        symmetric = skew <= 1e-12 * np.abs(K).max(axis=(1, 2, 3))
        refuse_where(~symmetric, mesh, "'diffusion' must be finite and symmetric")
        definite = (np.linalg.eigvalsh(K) > 0).all(axis=(1, 2))
        refuse_where(~definite, mesh, "'diffusion' must be positive definite")

    def robin_data(self, mesh: TaggedMesh) -> list[Robin]:
        """The conditions on Γ_R, with tags that share their data grouped."""
        groups: dict[object, list[int]] = {}
        for tag in self.robin_tags:
            data = self.robin[tag], self.ambient.get(tag, 0.0), self.neumann.get(tag, 0.0)
            groups.setdefault(tuple(map(identity, data)), []).append(tag)
        return [self._robin(tuple(tags), mesh) for tags in groups.values()]

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """−div(K∇u) + d u."""
        source = -ufl.div(self._exact_flux(mesh))
        if not is_zero(self.reaction):
            source += on_mesh(self.reaction, mesh) * self.solution(mesh)
        return anchored(source, mesh)

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """K∇u·n."""
        return anchored(ufl.dot(self._exact_flux(mesh), normal), mesh)

    def _robin(self, tags: tuple[int, ...], mesh: TaggedMesh) -> Robin:
        h, g = on_mesh(self.robin[tags[0]], mesh), self.neumann.get(tags[0], 0.0)
        if isinstance(g, FromExact):
            load = self.exact_traction(mesh, measures.normal(mesh)) + h * self.solution(mesh)
        else:
            load = on_mesh(g, mesh) + h * on_mesh(self.ambient.get(tags[0], 0.0), mesh)
        return Robin(tags, h, (0,), is_zero=False, load=load)

    def _free(self, tag: int) -> tuple[int, ...]:
        return () if tag in self.robin_tags else super()._free(tag)

    def _check_convection(self) -> None:
        mesh = self.mesh
        for tag in self.robin.keys() - set(mesh.boundary_tags):
            raise unknown("boundary tag", tag, mesh.boundary_tags)
        if self.robin.keys() & self.dirichlet.keys():
            raise InputError("A boundary has both 'dirichlet' and 'robin'. Remove one.")
        if self.ambient.keys() - self.robin.keys():
            raise InputError("A boundary has 'ambient' without 'robin'. Add 'robin', or remove it.")
        for key, data in (
            ("robin", self.robin),
            ("ambient", self.ambient),
            ("neumann", self.neumann),
        ):
            for datum in (data[tag] for tag in self.robin if tag in data):
                if not isinstance(datum, FromExact) and on_mesh(datum, mesh).ufl_shape:
                    raise InputError(f"'{key}' must be a number or a formula, not an array.")
        for condition in self.robin_data(mesh):
            formulas = Formulas(Pieces.of_boundary(mesh, condition.tags))
            formulas.add(condition.value, Role("'robin'"))
            refuse_negative_robin(Enclosure(formulas, 12))

    def _exact_flux(self, mesh: TaggedMesh) -> Expr:
        flux = on_mesh(self.diffusion, mesh) * ufl.grad(self.solution(mesh))
        return flux + fem.Constant(mesh.domain, np.zeros(mesh.dim))  # keeps UFL from folding it

    def _check_balance(self, component: int) -> None:
        # ∫ f + ∫ g = 0
        mesh = self.mesh
        data = [(Pieces.of_cells(mesh), self.load(mesh))]
        data += [(Pieces.of_boundary(mesh, g.tags), g.value) for g in self.neumann_data(mesh)]
        data += [
            (Pieces.of_boundary(mesh, robin.tags), robin.load) for robin in self.robin_data(mesh)
        ]
        sums = sum(
            _integrals(*datum) @ (mesh.components[datum[0].cells] == component) for datum in data
        )
        net, uncertainty, gross = mesh.comm.allreduce(sums)
        if abs(net) > uncertainty + _IMBALANCE * gross:
            raise InputError(
                "The problem has no solution: a part of the domain has no Dirichlet boundary and "
                f"no reaction, and its source and Neumann data are incompatible (their integrals "
                f"sum to {net:.3g}, not 0). Balance them, or add a 'dirichlet' condition."
            )


def refuse_negative_robin(enclosure: Enclosure) -> None:
    """Refuse h, the first formula, unless it is finite and h ≥ 0 at all points. Collective."""
    pieces = enclosure.pieces
    places = [np.empty((0, pieces.mesh.dim))]
    for block in enclosure.blocks():
        is_bad = ~(np.isfinite(block.values[0]) & (block.values[0] >= 0))  # (set, point)
        # The points of a sliver may lie on the wrong side of a switch by rounding.
        is_bad &= block.weights.sum(axis=-1, keepdims=True) > 1e-12
        places.append(pieces.positions(block.pieces, block.points)[is_bad])
    if (point := first_point(pieces.mesh.comm, np.concatenate(places))) is not None:
        raise InputError(f"'robin' must be zero or positive, but it is not at {place(point)}.")


def _integrals(pieces: Pieces, datum: Expr) -> np.ndarray:
    """On each piece: the integral, its uncertainty, and about that of the absolute value."""
    formulas, sums = Formulas(pieces), np.zeros((len(pieces), 3))
    formulas.add_integrand(datum, Role("the data"))
    for block in Enclosure(formulas, 12).blocks():
        values, error = block.values[0], block.error(0, block.degree)
        found = block.integrate(np.array([values, 2 * error[:, None] + 0 * values, abs(values)]))
        np.add.at(sums, block.pieces, found.T)
    return sums.T * pieces.scales
