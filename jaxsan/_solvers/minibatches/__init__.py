"""`adaptive_san` on batches that arrive one at a time, behind `jaxsan.optax.adaptive_san`."""
