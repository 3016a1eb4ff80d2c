"""Rows as weighted nodes, the selection and contamination: the same for every DF."""
