"""The bounds of Carstensen and Merdon (2013) for the Crouzeix–Raviart method."""
