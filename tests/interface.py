"""Describes the public interface as plain data, reaching it as a user does."""

import argparse
import importlib
import inspect
import runpy
from unittest import mock

import jax
import numpy as np
import version_1

import jaxsan

MODULES = ("datasets", "optax", "sketches", "sklearn", "studies", "theory")

_SOLVERS = ("adaptive_san", "san", "sana", "san_id", "sag", "svrg", "snm", "iqn")
_SOLVER = "init update epoch backend_for check_state"
_PROBLEM = "value grad num_examples"
_ESTIMATOR = "fit predict score get_params set_params"
_SOLUTION = "params value grad_norm converged status status_code epochs tol backend history state"
# The documented fields of each state, besides `params` and `status`.
_SAN_STATE = "alphas table table_mean shift sampler"
_STATES = {"san": _SAN_STATE, "sana": _SAN_STATE, "san_id": _SAN_STATE}


def parameters(function):
    """For each parameter its kind, its position if it can be passed by one, and its default."""
    described = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if name.startswith("_"):
            continue
        described[name] = parameter.kind.name.lower()
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            described[name] += f" at {position}"
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is not parameter.empty:
            described[name] += f", default {parameter.default!r}"
        elif not is_variadic:
            described[name] += ", required"
    return described


def _members(thing, names):
    """Those of `names` that `thing` has, with the parameters of those that are jaxsan's methods."""
    described = {}
    for name in names.split():
        if isinstance(inspect.getattr_static(thing, name, None), property):
            described[name] = "attribute"
        elif hasattr(thing, name):
            member = getattr(thing, name)
            if not inspect.isroutine(member):
                described[name] = "attribute"
            else:
                is_ours = member.__module__.startswith("jaxsan")
                described[name] = parameters(member) if is_ours else "inherited method"
    return described


def _public(thing):
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return {"is a UserWarning": issubclass(thing, UserWarning)}
    if thing is jaxsan.Status:
        return {status.name: int(status) for status in thing}
    if callable(thing):
        return parameters(thing)
    return dict.fromkeys(thing, "member")


def names():
    """Every exported name, with its parameters or members."""
    described = {"jaxsan.__version__": type(jaxsan.__version__).__name__}
    for module in (jaxsan, *(importlib.import_module(f"jaxsan.{name}") for name in MODULES)):
        for name in module.__all__:
            described[f"{module.__name__}.{name}"] = _public(getattr(module, name))
    return described


def objects():
    """The documented methods and attributes of what the public functions return."""
    problem, optimizer = version_1.glm(), version_1.optimizer()
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))
    snrvm, system = version_1.SNRVM_RUNS["snrvm-rows"]()
    solution = jax.eval_shape(lambda p: jaxsan.solve(p, jaxsan.sag()), problem)
    root = jax.eval_shape(lambda x: snrvm.solve(system, x), np.ones(2))
    summary = jaxsan.theory.data_summary(version_1.X)
    documented = {
        "glm()": (problem, _PROBLEM),
        "finite_sum()": (version_1.finite_sum(), _PROBLEM),
        "shard()": (jaxsan.shard(problem, mesh), _PROBLEM),
        "solve()": (solution, _SOLUTION),
        "solve().history": (solution.history, "value grad_norm"),
        "Status.CONVERGED": (jaxsan.Status.CONVERGED, "message"),
        "snrvm()": (snrvm, "init update epoch solve"),
        "snrvm().init()": (root.state, "x status"),
        "snrvm().solve()": (
            root,
            "x residual_norm converged status message epochs history tol state",
        ),
        "sketches.splitting()": (version_1.splitting(), "__call__ start problem"),
        "theory.san_bound()": (
            jaxsan.theory.san_bound(problem),
            "rate constant strong_convexity smoothness",
        ),
        "theory.data_summary()": (
            summary,
            "num_examples num_features max_smoothness sparsity condition_number rank",
        ),
        "optax.san()": (optimizer, "init update"),
        "optax.san().init()": (
            jax.eval_shape(optimizer.init, version_1.TREE_START),
            "table table_mean shift since_averaging skipped status",
        ),
        "sklearn.SANClassifier()": (
            jaxsan.sklearn.SANClassifier(),
            f"{_ESTIMATOR} decision_function predict_proba predict_log_proba",
        ),
        "sklearn.SANRegressor()": (jaxsan.sklearn.SANRegressor(), _ESTIMATOR),
        "studies.Study()": (
            jaxsan.studies.Study({}),
            "columns runs to_dataframe passes_to optimum plot",
        ),
    }
    solvers = {f"{name}()": (name, {}) for name in _SOLVERS}
    solvers["san(batch_size=4)"] = ("san", {"batch_size": 4})
    for label, (name, options) in solvers.items():
        solver = getattr(jaxsan, name)(**options)
        state = jax.eval_shape(solver.init, problem)
        documented[label] = (solver, _SOLVER)
        documented[f"{label}.init()"] = (state, f"params status {_STATES.get(name, '')}")
    return {label: _members(*entry) for label, entry in documented.items()}


class _Captured(Exception):
    """Carries the parser out of the command, before it reads any argument."""


def _parser():
    def capture(parser, *args, **kwargs):
        raise _Captured(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", capture):
        try:
            runpy.run_module("jaxsan", run_name="__main__")
        except _Captured as captured:
            return captured.args[0]
    raise AssertionError("The command no longer parses its arguments with argparse.")


def _arguments(parser):
    described, position = {}, 0
    for action in parser._actions:
        if isinstance(action.choices, dict):
            described |= {name: _arguments(command) for name, command in action.choices.items()}
            continue
        is_required = ", required" if action.required else ""
        takes = 1 if action.nargs is None else action.nargs
        entry = {"usage": f"takes {takes}, default {action.default}{is_required}"}
        if action.choices:
            entry["choices"] = dict.fromkeys(action.choices, "accepted")
        position += not action.option_strings
        described |= dict.fromkeys(action.option_strings or [f"argument {position}"], entry)
    return described


def command():
    """The flags and arguments of `python -m jaxsan` and of each sub-command."""
    return _arguments(_parser())


PARTS = {"names": names, "objects": objects, "command": command}
