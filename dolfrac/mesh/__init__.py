"""Boxes and DOLFINx meshes: making, checking and cutting them."""
