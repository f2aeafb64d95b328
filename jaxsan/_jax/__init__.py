"""Helpers for JAX: pytrees, devices, `vmap`, compiled programs and memory."""
