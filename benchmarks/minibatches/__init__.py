"""The optax optimisers."""
