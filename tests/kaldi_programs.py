"""Running Kaldi's own programs, where they are installed."""

import shutil
import subprocess

import pytest


def kaldi(script, folder):
    """Run a pipeline in a folder and return its output. The test is skipped without Kaldi."""
    if not shutil.which("apply-cmvn"):
        pytest.skip("needs Kaldi's programs on the PATH (see CONTRIBUTING.md)")
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    result = subprocess.run(command, cwd=folder, capture_output=True, timeout=300)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result.stdout
