"""Every example in the docstrings, the README and the manual runs as it is printed."""

import doctest
import re
from pathlib import Path

import jax
import pytest

import jaxhlcp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _default_settings():
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "name", [n for n in jaxhlcp.__all__ if ">>>" in getattr(jaxhlcp, n).__doc__]
)
def test_docstrings(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(jaxhlcp, name).__doc__, dict(vars(jaxhlcp)), name, None, 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    """The blocks of a page share their names. A comment after a print is what it prints."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    if "import torch" in text:
        pytest.importorskip("torch")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        expected = re.findall(r"^\s*print\(.*\)  # (.*)$", block, re.MULTILINE)
        assert capsys.readouterr().out.splitlines() == expected
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / link).exists()
