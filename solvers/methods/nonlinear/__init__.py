"""The methods for convex minimisation problems."""
