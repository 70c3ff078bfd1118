"""The site: ``make docs``. Its pages are the repository's own Markdown files, with the README first."""

import inspect
import shutil
from pathlib import Path

from sphinx.util.docutils import SphinxDirective

import torchheq

project, release, copyright = "torchheq", torchheq.__version__, "The torchheq authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
html_theme, html_title = "furo", "torchheq"

_MANUAL = "start choosing pretrained training toolkits deployment corpus formats results speed extending api"
_PAGES = [
    *(f"docs/{page}" for page in _MANUAL.split()),
    "recipes/README",
    "CONTRIBUTING",
    "docs/architecture",
]
_CREDITS = "torchheq/weights/CREDITS"
_WITH_PRIVATE_BASES = "torchheq.FeatureLayer", "torchheq.MFCC", "torchheq.LogMel"
root_doc = "README"
include_patterns = [f"{page}.md" for page in (root_doc, *_PAGES, _CREDITS)]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_mock_imports = ["espnet2", "nemo", "speechbrain", "omegaconf"]
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True


class Api(SphinxDirective):
    """Document the listed names of a module. In the repository, the block reads as a plain list."""

    required_arguments, has_content = 1, True

    def run(self):
        (module,) = self.arguments
        lines = ["```{eval-rst}"]
        for name in " ".join(self.content).split():
            if name[0].isupper():
                lines += [
                    f".. autoclass:: {module}.{name}",
                    "   :members:",
                    "   :exclude-members: extra_repr",
                ]
                lines += ["   :no-index:"] * (
                    f"{module}.{name}" == "torchheq.extend.Utterance"
                )  # Also in corpus.
                lines += ["   :inherited-members: Module"] * (f"{module}.{name}" in _WITH_PRIVATE_BASES)
            else:
                lines.append(f".. autofunction:: {module}.{name}")
        return self.parse_text_to_nodes("\n".join([*lines, "```"]))


def _take_constructor(app, kind, name, value, *_):
    """Sphinx would show private fields, and the arguments of ``Component.__new__``, which takes any."""
    if kind != "class" or not inspect.isfunction(value.__init__):
        return None
    _, *arguments = inspect.signature(value.__init__).parameters.values()
    shown = [item.replace(annotation=item.empty) for item in arguments if item.name[0] != "_"]
    return str(inspect.Signature(shown)), None


def _add_navigation(app, name, source):
    if name == root_doc:
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *_PAGES, _CREDITS, "```"])


def _add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_directive("api", Api)
    app.connect("autodoc-process-signature", _take_constructor)
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index)
