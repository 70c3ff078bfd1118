"""The manual's examples of layers run as written, its links lead somewhere, and it agrees with the code."""

import re
import runpy

import pytest

import torchheq
from tests.contract import cases
from tests.integrations.snippets import DOCS

PAGES = ["layers", "class-methods", "compensation", "features", "streaming", "model-adaptation", "neural"]


@pytest.mark.parametrize("page", ["../README", "architecture", "pretrained", "robust-front-end", *PAGES])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {})


def test_links_lead_to_files_and_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

    for page in DOCS.parent / "README.md", *DOCS.glob("*.md"):
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(DOCS / "generate_api.py"))


def test_the_api_reference_is_up_to_date(generator):
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert page == generator["render"](), "Run `python docs/generate_api.py`."


@pytest.mark.parametrize("module", ["", "audio", "corpus", "extend", "functional", "integrations"])
def test_a_module_shows_the_names_of_the_reference_and_no_others(generator, module):
    listed = {
        name.split(".")[-1] for name in generator["public_names"]() if name.rpartition(".")[0] == module
    }
    package = getattr(torchheq, module) if module else torchheq
    shown = {name for name in dir(package) if not name.startswith("__")}
    assert shown - {"audio", "corpus", "extend", "functional", "integrations"} == listed


def test_the_attributes_that_the_reference_adds_exist(generator):
    for name, members in generator["MEMBERS"].items():
        owner = cases.build(name) if name in cases.NAMES else getattr(torchheq, name)
        assert all(hasattr(owner() if name == "FeatureLayer" else owner, key) for key in members), name
