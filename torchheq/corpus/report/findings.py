"""``torchheq report``: survey one input or two, and write the page."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

from torchheq.audio.curves import without_domain
from torchheq.audio.front_end import FrontEnd
from torchheq.corpus.formats import CorpusError, FilePath, Summary
from torchheq.corpus.jobs import Guard, Model, Options, Pipeline, check_folder_is_writable, open_fitted
from torchheq.corpus.report.frozen import AudioDistances, from_features
from torchheq.corpus.report.mismatch import compare, verdict
from torchheq.corpus.report.page import render
from torchheq.corpus.report.survey import Survey
from torchheq.files.atomic import atomic_write


def report(
    layer: Model | FilePath,
    source: FilePath,
    page: FilePath,
    *,
    against: FilePath | None = None,
    **options: Any,
) -> Summary:
    """Write one HTML page on what a layer does to ``source``, beside CMVN, as ``torchheq report`` does.

    The page needs no network and holds no script. It also lists constant or broken features and the 20
    utterances furthest from the reference, and draws the histograms of the first 256 features. Counts cover the
    whole input; histograms and the comparison of two sets use a random sample of its frames. For audio with no
    second set, the page says whether it is far enough from clean speech for :class:`WaveformHEQ` to be worth a trial.

    Args:
        layer: A fitted :class:`FrontEnd` or layer, a model file, a pretrained name, or a function that makes a
            layer for a number of features.
        source: Any input that :func:`read` takes, such as the speech that a recognizer will meet.
        page: The file to write.
        against: A second input, such as the training speech. The page then says whether the layer brings the
            two closer than CMVN does, and whether they are far enough apart to be worth equalizing for a model
            that stays frozen. The options hold for both, so ``utt2spk`` and ``vad`` must cover both.
            The layer runs on both too, except that a :class:`DomainHEQ` leaves the training speech as it is.
        **options: As for :func:`apply`.

    Returns:
        The counts of both inputs, and the utterances that were skipped, which the page lists too. The keys of
        the second input's start with ``"against:"``.
    """
    return write_report(layer, source, page, against, Options(**options))[0]


def write_report(
    layer: Model | FilePath, source: FilePath, page: FilePath, against: FilePath | None, options: Options
) -> tuple[Summary, list[str]]:
    """Return the counts, and the verdicts that open the page."""
    if against is not None and os.path.realpath(against) == os.path.realpath(source):
        raise ValueError(f"{os.fspath(source)} would be compared with itself. Give another input, or none.")
    pipelines = [open_fitted(layer, source, options)]
    if against is not None:
        pipelines.append(_open_second(layer, against, options, pipelines[0]))
    Guard(set().union(*(item.files() for item in pipelines)), options.overwrite).check(page)
    check_folder_is_writable(page)
    distances = AudioDistances(pipelines[0]) if against is None else None
    with _spool() as spool:
        findings = Survey(pipelines[0], spool, distances.load if distances else None).findings()
    summary = findings.samples[0].summary
    for pipeline in pipelines[1:]:
        with _spool() as spool:
            findings.samples.append(Survey(pipeline, spool).sample())
        findings.mismatch, other = compare(*findings.samples), findings.samples[1].summary
        failures = {**summary.failures, **{f"against:{key}": why for key, why in other.failures.items()}}
        summary = Summary(summary.utterances + other.utterances, summary.frames + other.frames, 0, failures)
    findings.verdict = verdict(findings.samples, findings.mismatch)
    if pipelines[0].front.enhancer is not None:
        findings.verdict += " All of this is after the enhancer, CMVN too, so it does not judge the enhancer."
    if findings.mismatch:
        findings.frozen_verdict = from_features(findings.mismatch)
    elif distances:
        findings.frozen_verdict = distances.verdict()
    with atomic_write(page) as file:
        file.write(render(findings).encode())
    return summary, [text for text in (findings.verdict, findings.frozen_verdict) if text]


@contextmanager
def _spool() -> Iterator[IO[bytes]]:
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        yield file
    finally:
        with suppress(OSError):  # On a full disk, closing fails again and would hide the first error.
            file.close()


def _open_second(layer: Model | FilePath, name: FilePath, options: Options, first: Pipeline) -> Pipeline:
    """Open another input for the same features, even if its audio has another sample rate."""
    is_guessed = options.extractor is None and not isinstance(layer, str | os.PathLike | FrontEnd)
    for_training = without_domain(first.front)
    if for_training is not None or first.front.extractor is not None:
        layer = first.front if for_training is None else for_training
        options = replace(options, extractor=None, enhancer=None, sample_rate=None)
    second = open_fitted(layer, name, options)
    if is_guessed and bool(first.source.rates) != bool(second.source.rates):
        raise CorpusError(
            f"Of {first.source.name} and {second.source.name}, one holds audio and the other features, and nothing "
            "says how those were made. Give both in one form, or a model file that has its extractor."
        )
    if (ours := first.source.num_features) != (theirs := second.source.num_features):
        raise CorpusError(
            f"{first.source.name} has {ours} features, but {second.source.name} has {theirs}. "
            "Compare features of one kind."
        )
    return second
