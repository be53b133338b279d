"""The version of dolfrac."""

__version__ = "0.1.0"
