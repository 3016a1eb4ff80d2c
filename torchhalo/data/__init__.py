"""Tracer and simulation containers, table reading and frames. Astropy stops here."""
