"""The probability of what was observed: selection, marginals, errors and projection."""
