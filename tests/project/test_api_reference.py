"""docs/api.md has every public name, and each has the docstring that its page is made from."""

import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import jaxsan
from jaxsan import _public

ROOT = Path(__file__).parents[2]


def test_the_reference_is_complete():
    """The names are found in the package itself, so one that no list has yet fails too."""
    lines = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    listed = {line.removeprefix("::: jaxsan.") for line in lines if line.startswith(":::")}
    modules = {module.name for module in pkgutil.iter_modules(jaxsan.__path__)}
    assert listed == {name for name in (*vars(_public), *modules) if not name.startswith("_")}
    assert all(inspect.getdoc(getattr(jaxsan, name)) for name in listed)


def test_the_public_names_are_there_before_their_first_use():
    script = "import jaxsan; assert {'solve', 'glm'} <= set(dir(jaxsan))"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    assert not hasattr(jaxsan, "absent")
