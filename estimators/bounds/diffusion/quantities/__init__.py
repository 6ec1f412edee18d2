"""Intervals for the quantities of a diffusion problem. See docs/quantities.md."""
