"""The nonlocal form of the integral fractional Laplacian."""
