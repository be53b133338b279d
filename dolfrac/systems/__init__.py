"""Linear systems, and the structure that solvers can use."""
