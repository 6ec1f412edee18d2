"""The `hypercircle` command. It enters through this package, which puts the search path right."""

from solvers.run import main

__all__ = ["main"]
