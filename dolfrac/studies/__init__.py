"""Tables and plots that take many solves."""
