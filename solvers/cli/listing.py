"""What `--list` and `--version` print."""

import importlib.metadata
import platform
import textwrap

from solvers.table import EQUATIONS, METHODS

_DISTRIBUTIONS = {
    "hypercircle": ("hypercircle",),
    "DOLFINx": ("fenics-dolfinx", "dolfinx-solver-real"),
    "UFL": ("fenics-ufl",),
    "mpi4py": ("mpi4py",),
    "NumPy": ("numpy",),
    "Numba": ("numba",),
    "PyVista": ("pyvista",),
}


def listing(method: str | None = None) -> str:
    """The methods, estimators and benchmarks of every equation, or those of one method."""
    chosen = METHODS if method is None else {method: METHODS[method]}
    lines = []
    for equation, row in EQUATIONS.items():
        methods = {name: entry for name, entry in chosen.items() if name in row.methods}
        if not methods:
            continue
        lines += [f"{equation}:  {row.formula}", "  methods"]
        lines += [_entry(name, entry.summary) for name, entry in methods.items()]
        lines.append("  --estimator, --compare (≤ marks a guaranteed bound)")
        for name, estimator in EQUATIONS[equation].estimators.items():
            users = [key for key, entry in methods.items() if name in entry.estimators]
            defaults = [key for key in users if methods[key].estimators[0] == name]
            notes = [estimator.summary]
            if len(users) < len(methods):
                notes.append(f"{', '.join(users)} only")
            if defaults:
                notes.append("default" if defaults == users else f"default of {defaults[0]}")
            if estimator.sharpened_by:
                notes.append(f"where it is loose, solve moves to {estimator.sharpened_by.name}")
            if users:
                lines.append(_entry(name, "; ".join(notes), "≤" if estimator.is_bound else " "))
        lines.append("  --problem (the first is the default)")
        lines += [*(_entry(name, entry.summary) for name, entry in row.benchmarks.items()), ""]
    return "\n".join(lines).rstrip()


def versions() -> dict[str, str]:
    """The installed versions of this program and of what it rests on."""
    found = {
        label: distribution.version
        for label, names in _DISTRIBUTIONS.items()
        for name in names
        for distribution in importlib.metadata.distributions(name=name)
    }
    return found | {"Python": platform.python_version()}


def _entry(name: str, text: str, mark: str = " ") -> str:
    head = f"    {name:<22}{mark} "
    return textwrap.fill(text, 100, initial_indent=head, subsequent_indent=" " * len(head))
