"""The names, parameters and flags of each release are all still there. More may be added."""

import json

import interface
import pytest
import version_1
import version_2
import version_3

import jaxsan

VERSIONS = version_1, version_2, version_3
RELEASES = [json.loads((x.FOLDER / "interface.json").read_text()) for x in VERSIONS]


def breaks(released, current, path="jaxsan"):
    """What a program written for `released` could trip over in `current`."""
    if path.endswith("> score") and released == "inherited method":  # It was scikit-learn's.
        released = interface.parameters(lambda X, y, sample_weight=None: None)
    if not (isinstance(released, dict) and isinstance(current, dict)):
        # A call that passes a required parameter still works once that has a default.
        is_relaxed = str(current).startswith(str(released).removesuffix("required") + "default ")
        return (
            []
            if released == current or is_relaxed
            else [f"{path} was {released!r}, and is {current!r}"]
        )
    found = []
    for name, entry in released.items():
        where = f"{path} > {name}"
        found += breaks(entry, current[name], where) if name in current else [f"{where} is gone"]
    for name, entry in current.items():
        usage = entry.get("usage") if isinstance(entry, dict) else entry
        if name not in released and str(usage).endswith(", required"):
            found.append(f"{path} > {name} is new, and required")
    return found


@pytest.mark.parametrize("part", interface.PARTS)
def test_nothing_released_is_removed_or_changed(part):
    current = interface.PARTS[part]()
    found = [fault for release in RELEASES for fault in breaks(release[part], current, part)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("name", interface.MODULES)
def test_a_submodule_is_an_attribute_of_the_package(name, monkeypatch):
    monkeypatch.delitem(vars(jaxsan), name, raising=False)  # As before its first import.
    module = getattr(jaxsan, name)
    assert module.__name__ == f"jaxsan.{name}"


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda a, b=1: None, True),
        (lambda a, b=1, c=2, *, d=3: None, True),
        (lambda a: None, False),
        (lambda a, c=1: None, False),
        (lambda a, b=2: None, False),
        (lambda a, *, b=1: None, False),
        (lambda a, c=2, b=1: None, False),
        (lambda a, b=1, *, c: None, False),
    ],
)
def test_only_optional_additions_are_allowed(later, is_compatible):
    found = breaks(interface.parameters(lambda a, b=1: None), interface.parameters(later))
    assert (not found) == is_compatible


def test_a_required_parameter_may_gain_a_default_where_it_stands():
    released = interface.parameters(lambda a, b: None)
    assert not breaks(released, interface.parameters(lambda a, b=1: None))
    assert breaks(released, interface.parameters(lambda a, c=1, b=1: None))
