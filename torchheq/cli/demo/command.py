"""The ``demo`` command."""

from pathlib import Path

import click


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--picture",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    default="torchheq-demo.png",
    show_default=True,
    help="Where to save the picture, as PNG.",
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32), default=0, show_default=True, help="Chooses clips and noise."
)
def demo(folder: Path | None, picture: Path, seed: int) -> None:
    """Show what noise does to speech features, and how much HEQ undoes.

    Fits on half of the clean speech in FOLDER (five minutes at most), adds noise to the other half, and
    compares the methods. Without FOLDER it uses the synthetic speech that comes with torchheq.
    """
    if picture.suffix.lower() != ".png":
        raise click.BadParameter("the name must end in .png", param_hint="--picture")
    if not picture.parent.is_dir():
        raise click.BadParameter(f"there is no folder {str(picture.parent)!r}", param_hint="--picture")

    from torchheq.cli.demo.experiment import compare, load_clips, tabulate
    from torchheq.cli.demo.picture import draw
    from torchheq.corpus.formats import CorpusError, explain, printable

    def warn(error: CorpusError) -> None:
        click.echo(f"Skipped {printable(error)}", err=True)

    try:
        clips, sample_rate = load_clips(folder, seed, warn)
        source = "synthetic speech" if folder is None else f"speech from {printable(folder)}"
        seconds = sum(map(len, clips)) / sample_rate
        click.echo(f"Using {seconds:.0f} s of {source}: {len(clips)} clips at {sample_rate} Hz.")
        click.echo("Fitting on half of them, and adding pink noise to the other half.\n")
        results = compare(clips, sample_rate, seed)
        click.echo(tabulate(results))
        draw(results, "synthetic speech" if folder is None else "your speech", picture)
    except (CorpusError, OSError) as error:
        raise click.ClickException(printable(explain(error))) from None
    click.echo(f"\nSaved a picture to {printable(picture.absolute())}")
