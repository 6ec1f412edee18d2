"""Guaranteed bounds for linear elasticity. See docs/elasticity-bound.md."""
