"""The package's names, and the borders between its parts."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchheq


@pytest.mark.slow
def test_report_is_the_function_whatever_is_imported_first():
    program = """
import inspect, pkgutil, torchheq.corpus.report.page
import torchheq.corpus.report.findings
from torchheq.corpus import report
assert inspect.isfunction(report) and report is torchheq.corpus.report
assert inspect.signature(pkgutil.resolve_name("torchheq.corpus.report")) == inspect.signature(report)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_rest_of_the_package_uses_only_the_interface_of_the_formats():
    package = Path(torchheq.__file__).parent
    for path in set(package.rglob("*.py")) - set(package.glob("corpus/formats/**/*.py")):
        private = r"corpus\.formats\.\w|\b(?:utterance|entry|reader|output|plan)\._(?!replace|asdict)\w"
        assert not re.search(private, path.read_text(encoding="utf-8")), path


@pytest.mark.slow
def test_reading_loads_no_torch(tmp_path):
    (tmp_path / "unknown").write_bytes(bytes(99))
    program = f"""
import contextlib, sys, torchheq.corpus, torchheq.extend
torchheq.extend.register(type("Mine", (torchheq.extend.Format,), dict(name="mine", suffixes=(".mine",))))
with contextlib.suppress(torchheq.corpus.CorpusError):
    torchheq.corpus.read({str(tmp_path / "unknown")!r})
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
