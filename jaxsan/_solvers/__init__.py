"""Solvers: pure `init`, `update` and `epoch` functions over immutable states."""

BACKENDS = ("auto", "native", "xla")
