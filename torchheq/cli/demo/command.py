"""The ``demo`` command."""

from pathlib import Path

import click

from torchheq.cli.methods import METHODS, Calls


def _check_methods(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> tuple[str, ...]:
    for text in texts:
        Calls("method", METHODS, chain=True).convert(text, option, context)
    return texts


@click.command(short_help="Count a small recognizer's errors with and without HEQ.")
@click.argument("folder", required=False, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--method",
    "methods",
    multiple=True,
    callback=_check_methods,
    metavar="METHOD",
    help="Compare this method or chain with CMVN, such as 'gaussian,arma'. Repeat it for more rows. "
    "See `torchheq methods`.",
)
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    default="torchheq-demo.png",
    show_default=True,
    help="Where to save the picture, as PNG.",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32),
    default=0,
    show_default=True,
    help="Seed the choice of clips, and the noise.",
)
@click.option("--allow-commands", is_flag=True, help="Run the shell commands in a wav.scp or a manifest.")
def demo(
    folder: Path | None, methods: tuple[str, ...], picture: Path, seed: int, allow_commands: bool
) -> None:
    """Count a small recognizer's word errors in noise and behind a poor microphone, with and without HEQ.

    The baseline is mean and variance normalization (CMVN). The demo reads up to five minutes of clean speech from
    FOLDER, trains on one half and distorts the other, and then swaps the halves. Without FOLDER it uses the
    synthetic speech that comes with torchheq.

    Word errors need a Kaldi data directory or a manifest whose transcripts have a few dozen different words. On
    other speech, the demo counts how often a frame is taken for another class of sound.
    """
    if picture.suffix.lower() != ".png":
        raise click.BadParameter("the name must end in .png", param_hint="--picture")
    if not picture.parent.is_dir():
        raise click.BadParameter(f"there is no folder {str(picture.parent)!r}", param_hint="--picture")

    from torchheq.cli.demo.experiment import compare
    from torchheq.cli.demo.picture import draw
    from torchheq.cli.demo.speech import load_speech
    from torchheq.cli.demo.table import tabulate
    from torchheq.corpus.formats import CorpusError, explain, printable

    def warn(error: CorpusError) -> None:
        click.echo(f"Skipped {printable(error)}", err=True)

    try:
        speech = load_speech(folder, seed, warn, allow_commands)
        source = "synthetic speech" if folder is None else f"speech from {printable(folder)}"
        seconds = sum(map(len, speech.clips)) / speech.sample_rate
        click.echo(
            f"Using {seconds:.0f} s of {source}: {len(speech.clips)} clips at {speech.sample_rate} Hz."
        )
        if speech.sample_rate < 16000 and not methods:
            click.echo("For the pretrained front end it is upsampled to 16000 Hz.")
        click.echo("Training on one half of them and testing on the other, and then the reverse.\n")
        results = compare(speech, methods, seed)
        click.echo(tabulate(results, speech))
        measure = "Word errors" if speech.transcripts else "Confusion"
        draw(results, "synthetic speech" if folder is None else "your speech", measure, picture)
    except (CorpusError, OSError) as error:
        raise click.ClickException(printable(explain(error))) from None
    if folder is None:
        click.echo("This speech is synthetic, and easier than real speech. Try yours: torchheq demo FOLDER")
    click.echo(f"\nSaved a picture to {printable(picture.absolute())}")
