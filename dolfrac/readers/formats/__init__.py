"""Mesh file formats, each read into plain arrays on one rank."""
