"""The ``fit``, ``apply`` and ``report`` commands: their arguments, passed on to ``torchheq.corpus``."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from torchheq.cli.messages import conclude, leave_to_first_process, say
from torchheq.cli.methods import (
    ENHANCERS,
    EXTRACTORS,
    METHODS,
    Calls,
    audio_maker,
    layer_maker,
    list_methods,
)
from torchheq.files.pretrained import NAMES

F = TypeVar("F", bound=Callable[..., Any])


def _together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


reading_options = _together(
    click.option(
        "--prefer",
        type=click.Choice(["audio", "features"]),
        help="Choose what to read if INPUT holds both audio and features.",
    ),
    click.option(
        "--channel",
        type=click.IntRange(0),
        metavar="N",
        help="Read only this channel, counted from 0. By default the channels are averaged.",
    ),
    click.option(
        "--allow-commands",
        is_flag=True,
        help="Run the shell commands that a wav.scp or a manifest holds. Use it only for files that you trust.",
    ),
)
progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]"
)
_model_option = click.option(
    "--model",
    type=click.Path(),
    metavar="FILE|NAME",
    help=f"Use a model file from `torchheq fit`, or one of the pretrained front ends: {', '.join(NAMES)}.",
)
_distributed_option = click.option(
    "--distributed/--no-distributed",
    default=True,
    help="Share the work with the other processes of torchrun or srun.  [default: share it]",
)
_job_options = _together(
    click.option(
        "--method",
        type=Calls("method", METHODS, chain=True),
        multiple=True,
        help="Name a method, or several that run in turn, with any options in brackets: "
        "'deltas,sigmoid(slope=20)'. `torchheq methods` lists the options.",
    ),
    click.option(
        "--window",
        type=click.IntRange(1),
        metavar="FRAMES",
        help="Take the statistics from a sliding window of this length, and not from the whole utterance.",
    ),
    click.option(
        "--causal",
        is_flag=True,
        help="End the window at the current frame, so that it uses no future. By default it is centred.",
    ),
    click.option(
        "--utt2spk",
        type=click.Path(),
        metavar="FILE",
        help="Equalize each speaker's utterances together. FILE has a key and a speaker on each line.",
    ),
    click.option(
        "--per-speaker",
        is_flag=True,
        help="Equalize each speaker's utterances together, by the speakers that INPUT names.",
    ),
    click.option(
        "--vad",
        metavar="FILE",
        help="Take the statistics from speech only. FILE has each frame's voice activity, as Kaldi's vad.scp has.",
    ),
    click.option(
        "--extractor",
        type=Calls("extractor", EXTRACTORS),
        help="Choose the features to make from audio, mfcc or log-mel, with any options: "
        "'log-mel(num_mels=80, style=kaldi)'.  [default: mfcc]",
    ),
    click.option(
        "--enhancer",
        type=Calls("enhancer", ENHANCERS),
        help=f"Enhance the audio before its features are made, with {' or '.join(ENHANCERS)}.",
    ),
    click.option(
        "--sample-rate",
        type=click.IntRange(1_000, 768_000),
        metavar="HZ",
        help="Resample audio to this rate.  [default: the model's, or the lowest in a sample of INPUT]",
    ),
    reading_options,
    click.option(
        "--device",
        default="cpu",
        metavar="DEVICE",
        show_default=True,
        help="Compute on this torch device, such as cuda.",
    ),
    click.option(
        "--batch-frames",
        type=click.IntRange(1),
        metavar="N",
        help="Put at most this many frames in a padded batch.  [default: 16384 on the CPU, or else 131072]",
    ),
    click.option(
        "--workers",
        type=click.IntRange(1, 256),
        metavar="N",
        help="Read and decode on this many threads.  [default: for audio, one for each core, up to 8]",
    ),
    click.option(
        "--permissive", is_flag=True, help="Exit with status 0 even if bad utterances were skipped."
    ),
    click.option("--strict", is_flag=True, help="Stop at the first bad utterance instead of skipping it."),
    click.option(
        "--overwrite", is_flag=True, help="Replace an output that exists, or do a finished job again."
    ),
    progress_option,
)


def _take_layer(options: dict[str, Any]) -> Any:
    """Turn the options that describe the layer and the front end into what ``torchheq.corpus`` takes."""
    takes_model = "model" in options
    model, window, causal = options.pop("model", None), options.pop("window"), options.pop("causal")
    calls = [call for chain in options.pop("method") for call in chain]
    options["extractor"] = audio_maker(options["extractor"])
    options["enhancer"] = audio_maker(options["enhancer"])
    if model is None and not calls:
        raise click.UsageError(
            "Pass --model FILE, or a --method that needs no fit, such as gaussian."
            if takes_model
            else "Pass a --method, such as sigmoid."
        )
    if model is not None and (calls or window or causal):
        raise click.UsageError("A model holds its own method and window, so --model goes without them.")
    return layer_maker(calls, window, causal) if model is None else model


def _take_permissive(source: str, options: dict[str, Any]) -> bool:
    """Whether skipped utterances are expected, by the flag or by the ``p`` of a Kaldi specifier."""
    from torchheq.corpus.formats import is_permissive

    return options.pop("permissive") or is_permissive(source)


def _parse_shard(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch("([0-9]{1,9})/([0-9]{1,9})", text.strip())
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"write K/N, with K from 1 to N, and not {text!r}")
    return int(match[1]), int(match[2])


@click.command(epilog=list_methods())
@click.argument("source", metavar="INPUT")
@click.argument("path", metavar="MODEL", type=click.Path())
@_job_options
@click.option(
    "--labels",
    metavar="PATH",
    help="Read phone alignments for attribute or hlda from a folder of TextGrids, a CTM file, or a "
    "table with a label for each frame.",
)
@click.option("--phones", metavar="FILE", help="Look up the alignments' phone numbers in Kaldi's phones.txt.")
@click.option(
    "--phone-classes",
    metavar="FILE",
    help="Read a phone and its class from each line, if the phones are not ARPAbet.",
)
@click.option(
    "--tier", metavar="NAME", help="Take the phones from this tier of the TextGrids.  [default: phones]"
)
@click.option(
    "--clean",
    metavar="INPUT",
    help="Read a clean recording of each utterance, under the same key, for stereo or splice.",
)
@click.option(
    "--reference",
    metavar="INPUT",
    help="Read speech like that on which a frozen model was trained. The method domain needs it, and "
    "waveform uses it in the place of its built-in statistics.",
)
@click.option(
    "--frame-shift-ms",
    type=click.FloatRange(1, 1000),
    metavar="MS",
    help="Give the time between frames, by which an alignment's times become frames.  [default: that of INPUT, or 10]",
)
@click.option(
    "--seed",
    type=click.IntRange(0, 2**32),
    default=0,
    metavar="N",
    help="Seed the sampling of frames and the starting points.  [default: 0]",
)
@_distributed_option
def fit(source: str, path: str, **options: Any) -> None:
    """Fit a method to the speech in INPUT, and save it as MODEL.

    INPUT is a folder of audio or feature files, a Kaldi data directory or specifier (scp:feats.scp, ark:-),
    a list of files, a .npz file, or another toolkit's manifest or shards. Audio is turned into features,
    and MODEL remembers how.

    INPUT is usually your training speech. For a model that you cannot retrain, it is a few minutes of audio from
    the place where that model will be used, and the method is domain or waveform.

    \b
    torchheq fit --method sigmoid train/ model.safetensors
    torchheq fit --method waveform field/ model.safetensors
    torchheq fit --method domain --reference train/ field/ model.safetensors
    """
    layer = _take_layer(options)
    permissive = _take_permissive(source, options)
    from torchheq import corpus, load_front_end

    summary = corpus.fit(layer, source, path, **options)
    leave_to_first_process(summary, permissive=permissive)
    front = load_front_end(path)
    if (front.layers if len(front.layers) else front).state_dict():
        conclude(summary, "Fitted on", f", and saved {path}", permissive=permissive)
    else:
        conclude(
            summary,
            "This method has nothing to fit. Checked",
            f", and saved it as {path}",
            permissive=permissive,
        )


@click.command(epilog=list_methods())
@click.argument("source", metavar="INPUT")
@click.argument("output")
@_model_option
@_job_options
@click.option(
    "--format",
    metavar="NAME",
    help="Choose what a folder gets: npy (the default), htk or kaldi for features, and wav or flac "
    "for audio.",
)
@click.option(
    "--encoding",
    multiple=True,
    metavar="NAME",
    help="Choose how values are stored. Kaldi has compressed, two-byte, one-byte, text and float64. HTK has "
    "compressed, checksum and little-endian. NumPy has float64, and audio has 24-bit.",
)
@click.option(
    "--shard",
    callback=_parse_shard,
    metavar="K/N",
    help="Divide INPUT into N parts, and do only part K, counted from 1.",
)
@_distributed_option
def apply(source: str, output: str, **options: Any) -> None:
    """Equalize each utterance of INPUT and write it to OUTPUT.

    INPUT is anything that `torchheq fit` takes. OUTPUT is a folder, a Kaldi specifier (ark:-,
    ark,scp:out.ark,out.scp), a .npz file or a lhotse manifest (cuts.jsonl.gz). The method waveform writes
    audio files into a folder, under the same names, unless --extractor asks for their features.

    If the job is killed or the disk fills, the same command resumes it. A bad utterance is named and skipped, and
    the exit status is then 3.

    If the recognizer uses deltas and the features have none yet, add them before you equalize, as the last
    example does for Kaldi's MFCCs.

    \b
    torchheq apply --model model.safetensors test/ out/
    torchheq apply --method waveform noisy/ equalized/
    torchheq apply --method deltas,gaussian scp:feats.scp ark,scp:out.ark,out.scp
    """
    layer = _take_layer(options)
    options["encoding"] = [name.strip() for names in options["encoding"] for name in names.split(",")]
    permissive = _take_permissive(source, options)
    from torchheq import corpus

    summary = corpus.apply(layer, source, output, **options)
    leave_to_first_process(summary, permissive=permissive)
    conclude(
        summary, "Wrote", f" to {output}", permissive=permissive, is_piped=output.rstrip().endswith(":-")
    )


@click.command(short_help="Show on one HTML page whether a method may help.")
@click.argument("source", metavar="INPUT")
@click.argument("page", type=click.Path())
@click.option("--against", metavar="INPUT", help="Compare with this second set, such as the training speech.")
@_model_option
@_job_options
def report(source: str, page: str, against: str | None, **options: Any) -> None:
    """Write PAGE, an HTML report on whether a --method or a --model may help on INPUT.

    The baseline is mean and variance normalization (CMVN). With --against, such as the training speech, the
    report says whether your choice brings the two sets closer than CMVN does. It also says whether they are far
    enough apart to be worth equalizing for a recognizer that you cannot retrain. Below that are histograms, any
    constant or broken features, and the most unusual utterances.

    The options apply to both sets, so --utt2spk and --vad must cover both.

    \b
    torchheq report --method gaussian deployed/ report.html --against train/
    """
    layer = _take_layer(options)
    permissive = _take_permissive(source, options)
    from torchheq.corpus.jobs import Options
    from torchheq.corpus.report.findings import write_report

    summary, verdicts = write_report(layer, source, page, against, Options(**options))
    for text in *verdicts, "Only a recognizer can tell whether there will be fewer errors.":
        say(text)
    conclude(summary, "Reported on", f" in {page}", permissive=permissive)
