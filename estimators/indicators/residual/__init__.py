"""Explicit residual estimators, one module per equation. None is a bound."""
