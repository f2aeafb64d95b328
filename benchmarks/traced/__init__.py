"""Fits under `jit`, `scan` and `vmap`, and on an accelerator."""
