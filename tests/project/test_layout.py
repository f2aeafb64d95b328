"""Imports point one way, whether they are at the top of a file or not."""

import ast
import graphlib
from pathlib import Path

import jaxsan

ROOT = Path(jaxsan.__file__).parent

# Each may import only from those before it.
LAYERS = [
    *("_stored", "_core", "_jax", "_native", "_data", "_engine", "_problems", "_solvers"),
    *("_driver", "_snrvm", "_io", "_analysis", "_storage", "_public", "datasets", "sketches"),
    *("theory", "optax", "sklearn", "studies", "_cli", "__main__"),
]

# These import by name: the package itself, old pickles, JAX on first use, extras and sub-commands.
BY_NAME = {"__init__", "_stored", "_core.lazy", "_core.extras", "_cli.main"}

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{x.name}" for x in node.names]
        else:
            names = [x.name for x in node.names] if isinstance(node, ast.Import) else []
        for name in (x.removeprefix("jaxsan.") for x in names if x.startswith("jaxsan.")):
            yield name if name in FILES else name.rpartition(".")[0]


GRAPH = {module: set(imports_of(module)) - {""} for module in FILES if module != "__init__"}


def test_each_folder_imports_only_from_those_before_it():
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    assert not [(a, b) for a, imported in GRAPH.items() for b in imported if layer(b) > layer(a)]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_no_other_file_hides_an_import():
    hiding = {name for name, path in FILES.items() if "import_module" in path.read_text("utf-8")}
    assert hiding <= BY_NAME
