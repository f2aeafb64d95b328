"""`adaptive_san` on batches that arrive one at a time, behind `jaxsan.optax.adaptive_san`.

Start at `step`. It evaluates the `batch`, learns the `curvature`, and takes SAN's `move`. The last
step of an epoch is also its `closing`. `chain` finds out what other transformations are doing.
docs/optax.md is the guide.
"""
