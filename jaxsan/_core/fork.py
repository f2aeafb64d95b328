"""Refuses to compute in a forked child, where JAX would wait forever for its parent's threads."""

import os

# JAX does not say publicly whether it has started, so only this library's own use is known.
_has_computed = False
_lost_threads = False


def check() -> None:
    """Call before computing with JAX."""
    global _has_computed
    if _lost_threads:
        raise RuntimeError(
            "This process was forked after jaxsan had run in its parent, and JAX would hang in it. "
            'Start workers with multiprocessing.get_context("spawn").'
        )
    _has_computed = True


def _in_child() -> None:
    global _lost_threads
    _lost_threads = _has_computed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
