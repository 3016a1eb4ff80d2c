"""Rows with one velocity or none, read off a table that is integrated once for each trial DF."""
