"""The methods for linear elasticity."""
