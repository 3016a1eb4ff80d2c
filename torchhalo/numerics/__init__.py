"""Splines, quadrature, derivatives and optimisation. No astronomy."""
