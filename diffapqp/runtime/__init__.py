"""The solver interface, and the workers and warm starts that solvers share."""
