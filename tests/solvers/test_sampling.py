"""The random stream: uniform rows, the rate of averaging, and shuffles. All seeds are fixed."""

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import key, keys

from jaxsan._solvers import sampling
from jaxsan._solvers.paper import san

SIGNIFICANCE = 1e-4

draw = jax.jit(sampling.draw, static_argnums=(1, 2, 3))
draw_or_average = jax.jit(san.draw, static_argnums=(1, 2, 3))
start = jax.jit(sampling.start)


def stream(seed, n, epochs, order, probability=None):
    sampler, parts = start(key(seed)), []
    for _ in range(epochs):
        if probability is None:
            indices, sampler = draw(sampler, n, n, order)
        else:
            indices, sampler = draw_or_average(sampler, n, n, order, probability)
        parts.append(np.asarray(indices))
    return np.concatenate(parts)


def permute(seed, laps, n):
    """Shuffles, one a row. `permute` is integer arithmetic, so NumPy runs it with no compiling."""
    laps, positions = np.arange(laps, dtype=np.uint32)[:, None], np.arange(n, dtype=np.uint32)
    words = np.asarray(start(key(seed)).seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "jnp", np)
        return sampling.permute(words, laps, positions, n)


def is_uniform(values, size):
    counts = np.bincount(np.ravel(values).astype(int), minlength=size)
    return len(counts) == size and scipy.stats.chisquare(counts).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("seed", range(3))
def test_rows_are_uniform_and_independent(seed):
    rows = stream(seed, 1000, 100, "uniform")
    assert is_uniform(rows, 1000)
    assert is_uniform(rows[::2] // 100 * 10 + rows[1::2] // 100, 100)
    assert is_uniform(rows[::2] % 10 * 10 + rows[1::2] % 10, 100)


def test_streams_of_neighbouring_and_split_keys_are_independent():
    assert is_uniform(
        stream(0, 1000, 20, "uniform") % 10 * 10 + stream(1, 1000, 20, "uniform") % 10, 100
    )
    first = jax.jit(jax.vmap(lambda k: sampling.draw(sampling.start(k), 50, 1, "uniform")[0]))
    assert is_uniform(first(keys(5000)), 50)


def test_rows_cover_the_largest_range():
    n = 2**31 - 2**20
    rows = np.asarray(draw(start(key(0)), n, 10_000, "uniform")[0], np.int64)
    assert rows.min() >= 0 and is_uniform(rows * 20 // n, 20) and is_uniform(rows % 20, 20)


@pytest.mark.parametrize("order", sampling.SAMPLINGS)
@pytest.mark.parametrize("probability", [1 / 1001, 0.1, 0.9])
def test_the_rate_of_averaging(order, probability):
    indices = stream(0, 1000, 300, order, probability)
    averaged = indices == 1000
    assert scipy.stats.binomtest(averaged.sum(), len(indices), probability).pvalue > SIGNIFICANCE
    assert is_uniform(indices[~averaged], 1000)


def test_averaging_steps_use_up_no_row_of_a_shuffle():
    indices = stream(0, 1000, 6, "shuffle", 0.3)
    np.testing.assert_array_equal(indices[indices < 1000][:4000], permute(0, 4, 1000).ravel())


def test_shuffles_are_permutations():
    for n in [*range(1, 300), 1023, 1024, 1025, 65_535, 65_536, 65_537, 581_012]:
        assert (np.sort(permute(n, 3, n), axis=1) == np.arange(n)).all(), n


@pytest.mark.parametrize("n", [2, 3, 5, 16, 24, 31, 33, 100])
def test_any_row_is_as_likely_at_any_place_of_a_shuffle(n):
    shuffles = permute(0, 4000, n)
    for place in (0, n // 2, n - 1):
        assert is_uniform(shuffles[:, place], n)


@pytest.mark.parametrize("n", [1000, 1024, 2047, 49_990])
def test_a_shuffle_mixes_sorted_rows(n):
    """Data is often sorted by label: neither the place nor the last row may predict a row."""
    for rows in permute(1, 10, n):
        for other in (np.arange(n), np.roll(rows, 1)):
            assert abs(np.corrcoef(rows, other)[0, 1]) < 5 / np.sqrt(n)


def test_draws_do_not_depend_on_x64():
    with_x64 = stream(0, 1000, 3, "uniform", 0.1)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(stream(0, 1000, 3, "uniform", 0.1), with_x64)
