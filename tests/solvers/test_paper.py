"""The paper's grid-search tables: passes of SAN to a gradient norm of 1e-4, at its defaults."""

import datasets
import numpy as np
import oracle
import pytest
from helpers import key, needs_kernel

import jaxsan
from benchmarks.datasets import binary


@pytest.mark.slow
@needs_kernel
@pytest.mark.parametrize(
    "name, passes, seeds", [("ijcnn1", 12, 5), ("covtype.binary.scale", 22, 1)]
)
def test_mean_passes_match_the_papers_tables(name, passes, seeds):
    X, y = datasets.paper_setup(name)
    problem, f, epochs = jaxsan.glm(X, y), oracle.GLM(X, y), []
    for seed in range(seeds):
        solution = jaxsan.solve(problem, jaxsan.san(), key(seed), tol=1e-4)
        assert f.grad_norm(solution.params) <= 1e-4
        epochs.append(solution.epochs)
    assert np.mean(epochs) == pytest.approx(passes, rel=0.2)


@pytest.mark.parametrize("name, shape", [("a9a.t", (16_281, 123)), ("randhie.csv", (20_190, 9))])
def test_the_loader_reads_test_files_and_csv(name, shape):
    X, y = datasets.load(name)
    assert X.shape == shape and y.shape == shape[:1]


def test_the_upper_half_of_the_labels_is_positive():
    assert list(binary(np.array([2, 1, 2]))) == [1, -1, 1]
    assert list(binary(np.array([7, 0, 3, 9]))) == [1, -1, -1, 1]
