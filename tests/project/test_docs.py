"""Runs the examples in the README and docs/, and follows their relative links."""

import json
import re
from pathlib import Path
from unittest import mock
from urllib.parse import unquote, urlsplit

import jax
import pytest

from jaxsan._problems.linear.losses import LOSSES
from jaxsan._problems.penalties import PENALTIES

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / f"{name}.md" for name in ("README", "CHANGELOG", "CONTRIBUTING")]
PAGES += sorted((ROOT / "docs").glob("*.md"))

FENCE = re.compile(r"^```(\w*)[^\n]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)")
HEADING = re.compile(r"^#+ (.+)$", re.MULTILINE)
PROMISED_OUTPUT = re.compile(r"# => (.+)$", re.MULTILINE)


def examples(page):
    """Each Python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = [match for match in FENCE.finditer(text) if match[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    titles = HEADING.findall(prose(page))
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.fixture
def default_jax():
    """JAX in float32, as a new user has it. Whatever an example then changes is put back."""
    before = dict(jax.config.values)
    jax.config.update("jax_enable_x64", False)
    with mock.patch.dict(LOSSES), mock.patch.dict(PENALTIES):
        yield
    for name, value in jax.config.values.items():
        if name in before and value != before[name]:
            jax.config.update(name, before[name])


@pytest.mark.usefixtures("default_jax")
@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.parent != ROOT)) for p in PAGES if examples(p)],
    ids=lambda p: p.name,
)
def test_examples_run_and_print_what_they_promise(page, tmp_path, monkeypatch, capsys):
    assert jax.numpy.zeros(1).dtype == "float32"
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for source in examples(page):
        exec(compile(source, str(page), "exec"), namespace)
        printed = capsys.readouterr().out.splitlines()
        if promised := PROMISED_OUTPUT.findall(source):
            assert printed == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_relative_links_resolve(page):
    for link in LINK.findall(prose(page)):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        assert target.exists(), f"{link} leads to no file"
        if url.fragment and target.suffix == ".md":
            assert url.fragment in anchors(target), f"{link} leads to no heading"


def test_readme_lists_every_page():
    linked = {ROOT / link for link in LINK.findall(prose(PAGES[0]))}
    assert set(PAGES[1:]) <= linked


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_is_small_and_has_its_plots(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(x["output_type"] == "error" or x.get("name") == "stderr" for x in outputs)
    assert path.stat().st_size < 200_000
