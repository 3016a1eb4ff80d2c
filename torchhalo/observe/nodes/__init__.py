"""The numerator: each row as weighted nodes, exact or spread over what is unknown."""
