"""Estimators that follow the error up to an unknown factor. None is a bound."""
