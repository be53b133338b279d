"""The nouns: a problem, its operator, and its solution."""
