"""Mock catalogues, comparison methods and cross-validation."""
