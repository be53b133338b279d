"""The nonlocal matrix in linear time and memory: an H2 matrix on a regular tree of boxes."""
