"""Tiny settings, the command line, and manifests."""

import json

from click.testing import CliRunner

from recipes.joint_training.__main__ import main
from recipes.joint_training.settings import Settings

TINY = Settings(width=16, depth=1, epochs=1)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def manifest(path, rows):
    path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), encoding="utf-8")
    return str(path)
