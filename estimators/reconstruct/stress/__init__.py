"""Exactly symmetric stresses in equilibrium, on the barycentric splits of the cells.

Johnson and Mercier (1978) in 2D, Křížek (1982) in 3D. See docs/elasticity-bound.md.
"""
