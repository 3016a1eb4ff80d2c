"""A distribution function as an object: a rigid template, a stretched one, or the free DF."""
