"""Linear systems: their assembly from arrays, and direct and iterative solvers."""
