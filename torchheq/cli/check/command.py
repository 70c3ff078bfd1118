"""The arguments and the exit status of ``torchheq check``."""

import click

from torchheq.cli.messages import count
from torchheq.core.registry import REGISTRY


@click.command()
@click.option(
    "--device",
    metavar="DEVICE",
    help="Check this torch device, such as cuda.  [default: a GPU if there is one]",
)
@click.option(
    "--only",
    type=click.Choice(list(REGISTRY)),
    metavar="CLASS",
    multiple=True,
    help="Check only this class, such as PHEQ. Repeat it for more.",
)
@click.option("--timing/--no-timing", default=True, help="Time each layer beside CMVN.  [default: time them]")
def check(device: str | None, only: tuple[str, ...], timing: bool) -> None:
    """Compare every layer on a device with the CPU, and time it.

    Every class and pretrained front end runs forward, backward and under autocast. The input is synthetic speech
    with ties, NaN padding, empty utterances and long ones. The table says which back end ran (Numba, Triton or
    plain torch), and which operators were left to plain torch. Paste all of it into a bug report.

    The exit status is 1 if a layer differs or raises, or if a back end fails its self-check.
    """
    import torch

    from torchheq.cli.check import cases, report
    from torchheq.corpus.jobs.devices import choose_device

    place = choose_device(device or torch.accelerator.current_accelerator(check_available=True) or "cpu")
    titles = [title for title in cases.NAMES if not only or title.partition(",")[0] in only]
    if failed := report.run(titles, place, timing):
        raise click.ClickException(
            f"{len(failed)} of {count(len(titles), 'check')} failed: {'; '.join(failed)}."
        )
    click.echo(f"{count(len(titles), 'check')} passed.")
