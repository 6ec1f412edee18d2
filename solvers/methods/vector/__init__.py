"""What the methods for Stokes flow and elasticity share."""
