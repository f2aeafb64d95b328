"""Models written in JAX and given to `finite_sum`."""
