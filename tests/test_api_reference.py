"""docs/api.md has every public name."""

from pathlib import Path

import jaxsan

ROOT = Path(__file__).parents[1]


def test_the_reference_is_complete():
    lines = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    listed = {line.removeprefix("::: jaxsan.") for line in lines if line.startswith(":::")}
    assert listed == {*jaxsan.__all__, *jaxsan._SUBMODULES}


def test_the_public_names_are_there_before_their_first_use():
    assert set(jaxsan.__all__) <= set(dir(jaxsan))
    assert not hasattr(jaxsan, "absent")
