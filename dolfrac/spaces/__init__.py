"""Finite element spaces: on a DOLFINx mesh, on a full grid, and without a grid."""
