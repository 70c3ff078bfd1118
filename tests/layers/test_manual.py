"""The examples of the manual's pages on layers run as written."""

import re

import pytest

from tests.integrations.snippets import DOCS

PAGES = ["layers", "class-methods", "compensation", "features", "streaming", "model-adaptation"]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})
