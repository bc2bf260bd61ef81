"""The examples in the docstrings and in the manual run, with JAX's default settings."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import conic_jax
from benchmarks import figures
from benchmarks.catalogue import BENCHMARKS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = ["conic_jax", *(m.name for m in pkgutil.walk_packages(conic_jax.__path__, "conic_jax."))]
CODE = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


def has_examples(name):
    return ">>>" in Path(importlib.util.find_spec(name).origin).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [m for m in MODULES if has_examples(m)])
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed


def with_examples():
    """The pages that a newcomer runs first are quick tests, and the others slow ones."""
    for page in PAGES:
        if CODE.search(page.read_text(encoding="utf-8")):
            first = page.stem in ("README", "tutorial")
            yield pytest.param(page, id=page.stem, marks=[] if first else pytest.mark.slow)


@pytest.mark.parametrize("page", list(with_examples()))
def test_manual(page):
    namespace = {}
    for block in CODE.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, page.name, "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in conic_jax.__all__ if f":: conic_jax.{name}\n" not in text] == []


def test_the_tables_hold_the_figures_of_the_file():
    pages = [page.read_text(encoding="utf-8") for page in PAGES]
    assert [figures.with_tables(page) for page in pages] == pages
    assert {name for page in pages for name in figures.PLACE.findall(page)} == set(BENCHMARKS)
    tables = (table for entry in figures.read().values() for table in entry["tables"])
    assert not {"", "nan"} & {cell for table in tables for row in table for cell in row.values()}
