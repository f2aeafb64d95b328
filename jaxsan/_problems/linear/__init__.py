"""Generalised linear models: the problem, its passes over the rows, and its local model."""
