"""A fit in words, in tables and in JSON."""
