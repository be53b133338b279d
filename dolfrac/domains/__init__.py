"""Boxes, mesh files, and the finite element spaces on them."""
