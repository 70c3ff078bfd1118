"""The package's names, and the borders between its parts."""

import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("first", ["torchheq.corpus", "torchheq.corpus.report.page"])
def test_report_is_the_function_whatever_is_imported_first(first):
    program = f"""
import inspect, pkgutil, {first}
import torchheq.corpus.report.findings
from torchheq.corpus import report
assert inspect.isfunction(report) and report is torchheq.corpus.report
assert inspect.signature(pkgutil.resolve_name("torchheq.corpus.report")) == inspect.signature(report)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
