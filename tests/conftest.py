"""Tests run in x64 unless marked `float32`. Doctests and the docs run as a new user's code does."""

import gc

import jax
import pytest
import threadpoolctl

from jaxsan._jax import memory_maps


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run with JAX's default precision, x64 off")
    config.addinivalue_line("markers", "slow: left out of `make test`, and run by CI")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Like the manual's examples, those of the docstrings each compile programs of their own."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """On a busy machine, BLAS threads make small solves a hundred times slower."""
    with threadpoolctl.threadpool_limits(1, "blas"):
        yield


@pytest.fixture(autouse=True, scope="session")
def cheap_tracing():
    """Tracing makes many objects, and the collector would rescan every import again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    memory_maps.make_room()


@pytest.fixture(autouse=True)
def precision(request):
    is_example = isinstance(request.node, pytest.DoctestItem) or request.path.name == "test_docs.py"
    before = jax.config.jax_enable_x64
    jax.config.update(
        "jax_enable_x64", not (is_example or request.node.get_closest_marker("float32"))
    )
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def quick_compilation():
    """Skips the optimisation of machine code, for tests that compile much and compute little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a function for compilation."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert events, "JAX no longer reports compilations under this name"
    events.clear()
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
