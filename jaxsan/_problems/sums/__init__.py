"""`finite_sum`: the problem, its kinds of rows, and its local model on the host and traced."""
