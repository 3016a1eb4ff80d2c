"""Mock observations, and how well they are weighed."""
