"""What a model adds to tracers in equilibrium about a halo: one object for each."""
