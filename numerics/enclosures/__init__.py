"""Integrals of formulas with a proven error. Sampling alone can miss any narrow feature.

A UFL expression becomes a `Program`. Interval arithmetic on it bounds, on each cell or facet, how
far it is from a polynomial. Where that is too far, the cell is subdivided, for integration only.
"""
