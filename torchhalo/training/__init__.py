"""Learn templates from simulations."""
