"""A problem's data on one mesh, which the method and the estimators share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from meshes.tagged import TaggedMesh
from numerics.enclosures.enclosure import Enclosure, Singularity
from numerics.enclosures.formulas import Formulas
from numerics.projection import Projection, project
from problems.conditions import Dirichlet, Neumann
from problems.fields import refuse_where
from problems.problem import Problem


@dataclass(frozen=True)
class ProblemData[P: Problem]:
    """The load and the boundary data, for a method of order `degree`. All is collective.

    Attributes:
        pulls_back: Whether these are the data of the problem on the straight cells that is
            equivalent to the one on the curved cells. Then `mesh` is seen pulled back.
    """

    pulls_back: ClassVar[bool] = False

    problem: P
    mesh: TaggedMesh
    degree: int
    _enclosures: list[Enclosure] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.pulls_back:
            object.__setattr__(self, "mesh", self.mesh.pulled_back)
        if not self.is_piecewise_constant:
            # A finer mesh samples a formula in more places.
            self.problem.check_coefficients(self.mesh)

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether the coefficients are known to be constant on each region."""
        return False

    @cached_property
    def source(self) -> Projection:
        """Πf, which the methods use in place of f, and ‖f − Πf‖_T."""
        source = project(self.mesh, self.problem.load(self.mesh), self.degree)
        refuse_where(~np.isfinite(source.remainder), self.mesh, "'source' must be finite")
        return source

    @cached_property
    def dirichlet(self) -> list[Dirichlet]:
        return self.problem.dirichlet_data(self.mesh)

    @cached_property
    def neumann(self) -> list[Neumann]:
        return self.problem.neumann_data(self.mesh)

    def enclose(self, formulas: Formulas, degree: int, *, halved: bool = False) -> Enclosure:
        """An enclosure of some data, whose singularities the guarantee takes into account."""
        self._enclosures.append(Enclosure(formulas, degree, halved=halved))
        return self._enclosures[-1]

    def singularities(self) -> list[Singularity]:
        """Where the data that have been enclosed so far are unbounded."""
        return [found for enclosure in self._enclosures for found in enclosure.singularities]

    def notices(self) -> list[str]:
        """Advice on the data."""
        return []
