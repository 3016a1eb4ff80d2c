"""The NFW halo, its cosmology and its orbits, as pure tensor functions."""
