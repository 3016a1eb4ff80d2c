"""Weigh dark-matter halos from the positions and velocities of their satellites."""
