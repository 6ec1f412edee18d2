"""Estimators that compare a flux or stress with a continuous one."""
