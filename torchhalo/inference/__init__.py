"""Priors, the model, MAP fits, posterior grids and results."""
