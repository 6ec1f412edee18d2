"""The public name of the reader of problem files."""

from problems.files.reader import read_problem

__all__ = ["read_problem"]
