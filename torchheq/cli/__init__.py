"""The ``torchheq`` command. Its modules import torch only inside a command, so that ``--help`` is quick."""

import click

from torchheq import __version__
from torchheq.cli.check.command import check
from torchheq.cli.commands import apply, fit, report
from torchheq.cli.demo.command import demo
from torchheq.cli.info import info
from torchheq.cli.messages import Program
from torchheq.cli.methods import build_method, methods

__all__ = ["build_method"]


@click.group(cls=Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="torchheq")
def main() -> None:
    """Histogram equalization (HEQ) of speech features.

    Noise, rooms and microphones distort a recognizer's features, and HEQ gives each feature back the distribution
    that it should have. To see it work, run `torchheq demo`. To normalize a corpus:

    \b
    torchheq fit   --method sigmoid train/ model.safetensors
    torchheq apply --model model.safetensors test/ out/
    torchheq apply --method gaussian scp:feats.scp ark,scp:out.ark,out.scp
    """


for command in demo, fit, apply, report, info, methods, check:
    main.add_command(command)
