"""The real data sets of the benchmarks. A test that lacks one is skipped."""

import pytest

from benchmarks import datasets


def path(name):
    try:
        return datasets.path(name)
    except FileNotFoundError as absent:
        pytest.skip(str(absent))


def load(name):
    path(name)
    if name.endswith(".t"):
        path(name.removesuffix(".t"))
    if name.endswith(".csv"):
        pytest.importorskip("pandas")
    return datasets.load(name)


def paper_setup(name, dense=True):
    load(name)
    return datasets.paper_setup(name, dense)
