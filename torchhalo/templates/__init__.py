"""The distribution function f(E, L) that all halos share in units of r_s and v_s."""
