"""Write docs/api.md from the source: ``python docs/generate_api.py``.

The source is parsed and not imported, so this needs no toolkit, and defaults appear as they were written.
"""

import ast
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# The sections, the manual pages of each, and the names on each page, less the leading "torchheq.".
SECTIONS = {
    "CDFs": {"layers.md#cdfs": "Rank SoftRank", "streaming.md": "WindowRank"},
    "Feature layers": {
        "layers.md#what-every-layer-promises": "FeatureLayer",
        "layers.md#references": "CMN CMVN GlobalMVN GaussianHEQ TableHEQ PolynomialHEQ SigmoidHEQ Sequential",
        "layers.md#adapting-to-each-utterance": "MLAdaptedHEQ",
        "neural.md": "LearnableHEQ VTLN Cepstra",
        "class-methods.md": "AttributeHEQ manner_labels ClassHEQ SpatioTemporalHEQ QuantileHEQ HLDA SubbandHEQ",
        "compensation.md": "StereoHEQ SPLICE VTS ARMA",
        "features.md#deltas": "Deltas",
    },
    "Audio": {
        "pretrained.md": "pretrained",
        "robust-front-end.md": "RobustFrontEnd",
        "features.md": "FrontEnd MFCC LogMel MMSELSA audio.synthetic_speech",
        "live.md#onnx": "export_stream",
    },
    "Model adaptation": {"model-adaptation.md": "ModelHEQ MLLR"},
    "Model files": {"layers.md#saving": "save load load_front_end"},
    "Functions": {
        "layers.md#cdfs": "functional.rank_cdf functional.soft_rank_cdf backend functional.portable_path"
    },
    "Corpora": {
        "large-corpora.md#from-python": "corpus.fit corpus.apply corpus.report corpus.Summary",
        "formats.md#reading-from-python": (
            "corpus.read corpus.Corpus corpus.Utterance corpus.read_ctm corpus.CorpusError"
        ),
    },
    "Extending": {
        "architecture.md#adding-a-method": (
            "extend.register extend.check_layer extend.Module extend.FeatureLayer extend.ReferenceHEQ "
            "extend.BasisHEQ extend.LearnableHEQ extend.CDF extend.TrainingData extend.Batch extend.Frames "
            "extend.power_sums extend.mean_and_variance extend.floor_variance extend.distribution extend.sanitize "
            "extend.finish extend.frame_mask extend.splice_frames"
        ),
        "live.md#a-stage-of-your-own": "extend.Stream",
        "architecture.md#adding-a-format": "extend.FileFormat extend.Format extend.Input extend.Entry extend.Utterance",
    },
    "The command's syntax": {"command-line.md": "cli.build_method"},
    "Toolkit adapters": {
        "toolkits.md#hugging-face": "integrations.Masked integrations.ChannelsFirst",
        "toolkits.md#speechbrain": "integrations.speechbrain.Normalize",
        "toolkits.md#espnet2": "integrations.espnet.Normalize integrations.espnet.connect",
        "toolkits.md#nemo": "integrations.nemo.Preprocessor integrations.nemo.connect",
        "toolkits.md#lhotse": "integrations.lhotse.Normalize",
        "toolkits.md#lightning": "integrations.lightning.FitLayer",
    },
}
NOTES = {
    "CDFs": "Each is a feature layer, and the `cdf` argument of the others. `cdf=None` means `Rank()`.",
    "Feature layers": "Each has the methods of `FeatureLayer`.",
    "Extending": "Each base class of layers also has the methods of `extend.Module` and `FeatureLayer`.",
    "Corpora": "The `**options` are named after the [command line's flags](command-line.md):\n`{options}`.",
    "Toolkit adapters": "Import a toolkit's module by its full name, as in `import torchheq.integrations.lhotse`.",
}
# Public attributes that no docstring lists, and methods whose docstring does not open with what they return.
MEMBERS = {
    "FeatureLayer": {"num_features": "Size of the input's last axis, or None if any will do."},
    "MLAdaptedHEQ": {"gmm": "The mixture, with `weights`, `means` and `variances`."},
    "AttributeHEQ": {"global_heq": "The `SigmoidHEQ` that comes first."},
    "ClassHEQ": {"global_heq": "The `TableHEQ` that comes first."},
    "MFCC": {"forward": "Return `(features, lengths)`."},
    "LogMel": {"forward": "Return `(features, lengths)`."},
    "ModelHEQ": {"forward": "Return `(means, variances)`, adapted to each utterance."},
}
# Classes that users are handed, and do not build.
NOT_BUILT = {"FeatureLayer", "corpus.Corpus", "corpus.CorpusError", "corpus.Summary", "corpus.Utterance"}
NOT_BUILT |= {"extend.Module", "extend.TrainingData", "extend.Batch", "extend.Frames", "extend.Stream"}
NOT_BUILT |= {"extend.FileFormat", "extend.Format", "extend.Input"}
# The public fields of the dataclasses that users build.
DATACLASSES = {
    "extend.Entry": '(key, where, load, path=None, part="", speaker=None, text=None)',
    "extend.Utterance": "(values, sample_rate=None)",
}
# Bases whose methods are listed once, and not under each subclass.
LISTED_ONCE = {"FeatureLayer", "Module"}
# Methods that only torch or a toolkit calls.
HOOKS = {"extra_repr", "espnet_initialization_fn", "setup", "on_fit_start"}
OPERATORS = {
    "__len__": "`len(x)`",
    "__iter__": "`iter(x)`",
    "__getitem__": "`x[{}]`",
    "__contains__": "`{} in x`",
}

HEADER = """\
# API reference

<!-- Written by `python docs/generate_api.py`. Edit that script or the docstrings, not this page. -->

This page and the [command line](command-line.md) are the public interface. Anything else may change, with or without a
leading underscore. Each name links to its page of the manual, and `help()` gives its types, shapes and formula.

All names are under `torchheq`. A layer keeps its arguments as attributes of the same names, to be read and not set.
Every layer, audio module and model adapter has `.reset_parameters()`."""

Definition = ast.ClassDef | ast.FunctionDef


@cache
def parse(module: str) -> ast.Module:
    path = ROOT / module.replace(".", "/")
    return ast.parse((path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes())


def find(module: str, name: str) -> tuple[str, Definition] | None:
    """Follow a name through imports to its module and definition. None if it is not the package's own."""
    for node in reversed(parse(module).body):  # A function follows its overloads.
        if isinstance(node, Definition) and node.name == name:
            return module, node
    for found in ast.walk(parse(module)):
        if isinstance(found, ast.ImportFrom) and (found.module or "").startswith("torchheq."):
            for alias in found.names:
                if name == (alias.asname or alias.name):
                    return find(str(found.module), alias.name)
    return None


def public_names() -> Iterator[str]:
    """What ``torchheq`` imports for type checkers, and the ``__all__`` of its public modules."""
    for node in ast.walk(parse("torchheq")):
        if isinstance(node, ast.ImportFrom) and node.module != "torchheq":
            yield from (alias.asname for alias in node.names if alias.asname)
    adapters = [f"integrations.{path.stem}" for path in ROOT.glob("torchheq/integrations/[a-z]*.py")]
    for module in "audio", "functional", "corpus", "cli", "extend", "integrations", *adapters:
        for node in parse(f"torchheq.{module}").body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                yield from (f"{module}.{name}" for name in ast.literal_eval(node.value))


def methods(module: str, node: ast.ClassDef) -> dict[str, ast.FunctionDef]:
    """A class's methods, with those that it inherits from the classes of the package."""
    found: dict[str, ast.FunctionDef] = {}
    for name in map(ast.unparse, reversed(node.bases)):
        if name not in LISTED_ONCE and (base := find(module, name)) and isinstance(base[1], ast.ClassDef):
            found |= methods(base[0], base[1])
    own = [item for item in node.body if isinstance(item, ast.FunctionDef)]
    return found | {item.name: item for item in own if ".setter" not in ast.unparse(item)}


def signature(function: ast.FunctionDef | None) -> str:
    """The arguments in brackets, without ``self`` and without types."""
    if function is None:
        return "()"
    for node in ast.walk(function.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return "(" + re.sub("^self(, |$)", "", ast.unparse(function.args)).replace("'", '"') + ")"


def markdown(text: str) -> str:
    """The first sentence of a docstring, without its formula."""
    text = re.split(r"(?<=\.) (?=[A-Z`])", " ".join(text.split("\n\n")[0].split()))[0]
    text = re.sub(r": :math:`[^`]*`", "", text)
    return re.sub(r":\w+:`", "`", text).replace("``", "`")


def members(name: str, node: ast.ClassDef, functions: dict[str, ast.FunctionDef]) -> Iterator[str]:
    """A line for each public method and attribute of a class."""
    for key, function in functions.items():
        # A property that gives back an argument is covered by the page's header.
        if key == "reset_parameters" and name != "FeatureLayer":  # The header says that every module has it.
            continue
        if key[0] != "_" and key not in HOOKS and f" {key}=" not in signature(functions.get("__init__")):
            call = (
                ""
                if "property" in "".join(map(ast.unparse, function.decorator_list))
                else signature(function)
            )
            text = MEMBERS.get(name, {}).get(key) or ast.get_docstring(function) or ""
            yield f"`.{key}{call}`: {markdown(text)}".removesuffix(": ")
    section = (ast.get_docstring(node) or "").partition("Attributes:\n")[2].split("\n\n")[0]
    described = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE))
    for key, text in (described | MEMBERS.get(name, {})).items():
        if key not in functions:
            yield f"`.{key}`: {markdown(text)}"
    if forms := [
        form.format(signature(functions[key])[1:-1]) for key, form in OPERATORS.items() if key in functions
    ]:
        yield ", ".join(forms)


def entry(name: str, page: str) -> Iterator[str]:
    """The list item of one public name."""
    module, _, last = f"torchheq.{name}".rpartition(".")
    found = find(module, last)
    assert found, name
    module, node = found
    functions = methods(module, node) if isinstance(node, ast.ClassDef) else {"__init__": node}
    call = "" if name in NOT_BUILT else DATACLASSES.get(name) or signature(functions.get("__init__"))
    yield f"- [`{name}{call}`]({page})<br>{markdown(ast.get_docstring(node) or '')}"
    if isinstance(node, ast.ClassDef):
        yield from (f"  - {line}" for line in members(name, node, functions))


def job_options() -> str:
    """The keywords that the functions of ``torchheq.corpus`` share."""
    found = find("torchheq.corpus.jobs.options", "Options")
    assert found
    fields = [node for node in found[1].body if isinstance(node, ast.AnnAssign) and node.value]
    return ", ".join(re.sub(": .* = ", "=", ast.unparse(field)) for field in fields).replace("'", '"')


def render() -> str:
    """The whole page."""
    left, lines = set(public_names()), [HEADER]
    for title, pages in SECTIONS.items():
        lines += ["", f"## {title}", ""]
        if title in NOTES:
            lines += [NOTES[title].format(options=job_options()), ""]
        for page, names in pages.items():
            for name in filter(left.__contains__, names.split()):
                lines += entry(name, page)
                left.remove(name)
    if left:
        raise LookupError(f"Give {', '.join(sorted(left))} a page in SECTIONS of docs/generate_api.py.")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/api.md").write_text(render(), encoding="utf-8")
