"""Every kernel that `adaptive_san` calls, on wild indices and on operands of the wrong shape.

The calls are recorded from a trace of the solver, so a new kernel or operand is tested unasked.
"""

import functools
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import make_data, make_options, needs_kernel

import jaxsan
from jaxsan._native import library

pytestmark = needs_kernel

N, D = 37, 6  # No other test has this shape, or a cached trace would hide its calls.
INT32 = np.iinfo(np.int32)
DATA_OPERANDS = 6  # Of a kernel that is given a loss; test_native.py has their wrong shapes.


class Call(NamedTuple):
    name: str
    inputs: int
    operands: list
    results: list
    attributes: dict

    def run(self, operands):
        inputs, in_place = operands[: self.inputs], operands[self.inputs :]
        options = {"in_place": in_place, **self.attributes}
        results = [(x.shape, x.dtype) for x in self.results]
        return library.call(self.name, inputs, results=results, **options)

    def tame(self, rng):
        """Numbers in (0.1, 1), and indices of 0 or 1."""
        return [
            (rng.uniform(0.1, 1, x.shape) * (1 if x.dtype.kind == "f" else 2)).astype(x.dtype)
            for x in self.operands
        ]


@functools.cache
def calls(loss, metric):
    found, call = {}, library.call

    def record(name, inputs, *, in_place=(), results=(), **attributes):
        operands = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*inputs, *in_place)]
        shapes = [jax.ShapeDtypeStruct(*x) for x in results]
        found[name] = Call(name, len(inputs), operands, shapes, attributes)
        return call(name, inputs, in_place=in_place, results=results, **attributes)

    (X, y), penalty = make_data(0, loss, N, D), jaxsan.l1(0.1) if metric == "l1" else None
    options = make_options(n=N) | {"bounds": (-1, 1) if penalty else None}
    penalty = penalty and penalty + jaxsan.group_lasso(0.1, np.arange(D) // 2)
    problem = jaxsan.glm(scipy.sparse.csr_array(X), y, loss=loss, penalty=penalty, **options)
    solver = jaxsan.adaptive_san("auto" if penalty else metric)
    with mock.patch.object(library, "call", record):
        jax.eval_shape(solver.epoch, problem, jax.eval_shape(solver.init, problem))
    assert {"sweep", "descent" if penalty else "walk"} <= set(found)
    return [call for call in found.values() if any(x.size > 1 for x in call.operands)]


each_case = pytest.mark.parametrize(
    "loss, metric",
    [
        ("multinomial", "diagonal"),
        ("multinomial", "full"),
        ("logistic", "full"),
        ("logistic", "l1"),
        ("multinomial", "l1"),
    ],
)


def batch_outputs(batched, middle, neighbour):
    outputs = batched([np.stack([b, a, b]) for a, b in zip(middle, neighbour, strict=True)])
    return [np.asarray(x) for x in outputs]


@each_case
def test_wild_indices_stay_in_bounds(loss, metric):
    """A stray read would make a member depend on its neighbours, and a stray write the reverse."""
    rng = np.random.default_rng(0)
    wild = [-1, 0, 1, 3, D, D + 1, D + 2, N - 1, N, N + 1, 256, 257, INT32.min, INT32.max]
    for call in calls(loss, metric):
        batched, tame = jax.jit(jax.vmap(call.run)), call.tame(rng)
        other, calm = call.tame(rng), batch_outputs(batched, tame, tame)
        for _ in range(20):
            corrupt = [
                rng.choice(wild, x.shape).astype(x.dtype) if x.dtype.kind == "i" else x
                for x in tame
            ]
            if loss == "multinomial" and "loss" in call.attributes:  # Labels are indices too.
                corrupt[3] = rng.choice([*wild, 1e300, np.nan], N)
            try:
                a, b = (batch_outputs(batched, corrupt, x) for x in (tame, other))
            except jax.errors.JaxRuntimeError as error:
                assert "jaxsan kernel" in str(error)
                continue
            for first, second, expected in zip(a, b, calm, strict=True):
                np.testing.assert_array_equal(first[::2], expected[::2], call.name)
                np.testing.assert_array_equal(first[1], second[1], call.name)


@each_case
def test_an_operand_or_a_result_that_is_too_short_is_refused(loss, metric):
    for call in calls(loss, metric):
        tame, variants = call.tame(np.random.default_rng(0)), []
        jax.block_until_ready(jax.jit(call.run)(tame))
        for i in range(DATA_OPERANDS * ("loss" in call.attributes), len(tame)):
            if tame[i].size > 1:
                variants.append((call, [*tame[:i], tame[i][:-1], *tame[i + 1 :]]))
        for i, x in enumerate(call.results):
            if x.size > 1:
                short = jax.ShapeDtypeStruct((x.shape[0] - 1, *x.shape[1:]), x.dtype)
                results = [*call.results[:i], short, *call.results[i + 1 :]]
                variants.append((call._replace(results=results), tame))
        for variant, operands in variants:
            # With CSR data, an array that alone tells the width only narrows the columns.
            if call.name == ("combine" if operands is tame else "multiply"):
                continue
            with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="jaxsan kernel"):
                jax.block_until_ready(jax.jit(variant.run)(operands))


def test_the_order_holds_only_rows_whatever_the_leverages():
    (call,) = (call for call in calls("logistic", "full") if call.name == "walk")
    rng, run = np.random.default_rng(0), jax.jit(call.run)
    for _ in range(50):
        operands = call.tame(rng)
        operands[DATA_OPERANDS + 2] = rng.choice(
            rng.choice([0, -1, 1e-300, 1, 1e300, np.inf, np.nan], 3), N
        )
        order = np.asarray(run(operands)[1])
        assert order.min() >= 0 and order.max() < N
