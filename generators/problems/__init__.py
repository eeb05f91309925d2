"""The problems that need no grid: random families, small applications, and problem files."""
