"""The code blocks of the docs, so that tests run the very lines that users copy."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def section(page, heading):
    """The text under a second-level heading."""
    return (DOCS / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]


def snippet(page, heading, language="python", index=0):
    return re.findall(rf"```{language}\n(.*?)```", section(page, heading), re.DOTALL)[index]


def run(page, heading, index=0, **names):
    """Run a Python block with the names that it takes for granted, and return all names."""
    exec(snippet(page, heading, index=index), names)
    return names


def public_names():
    """The full names that the API reference lists."""
    lists = re.findall(
        r"```\{api\} (\S+)\n(.*?)```", (DOCS / "api.md").read_text(encoding="utf-8"), re.DOTALL
    )
    return {f"{module}.{name}" for module, names in lists for name in names.split()}
