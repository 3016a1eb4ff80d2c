"""The denominator: which tracers could have been found, and how many those are."""
