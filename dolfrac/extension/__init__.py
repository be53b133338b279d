"""The Caffarelli-Silvestre extension."""
