"""Fitting a front end on a corpus."""

import os
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchheq.audio.front_end import FrontEnd
from torchheq.audio.steps import (
    check_extractor,
    check_fit_keywords,
    check_reference,
    find_reference_learner,
    is_enhancer,
    is_factory,
    split_filters,
    wants_manners,
)
from torchheq.corpus.formats import CorpusError, FilePath, Labels, Summary
from torchheq.corpus.jobs.devices import make_current
from torchheq.corpus.jobs.examples import (
    Examples,
    explaining_full_temporary_folder,
    open_reference,
    reference_pipeline,
)
from torchheq.corpus.jobs.guards import Guard, check_folder_is_writable, explaining_full_disk
from torchheq.corpus.jobs.opening import Model, gives_audio, open_audio, open_input
from torchheq.corpus.jobs.options import Options
from torchheq.corpus.jobs.pipeline import Pipeline
from torchheq.corpus.jobs.processes import Team, join_team
from torchheq.corpus.jobs.source import Source
from torchheq.files.model_file import save, save_parts


def fit(
    layer: Model,
    source: FilePath,
    model: FilePath,
    *,
    labels: FilePath | None = None,
    clean: FilePath | None = None,
    reference: FilePath | None = None,
    phones: FilePath | None = None,
    phone_classes: FilePath | None = None,
    tier: str | None = None,
    frame_shift_ms: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Summary:
    """Fit a layer on ``source``, and save it with its front end, as ``torchheq fit`` does.

    Under ``torchrun`` or ``srun``, or with ``torch.distributed`` initialized, every process must make the
    call. Each reads its share, all end with the same layer, and the first writes the file.

    It reads the input several times, and meanwhile keeps whatever came from audio or a pipe in a file under
    ``TMPDIR``. Labels are held in memory. With ``per_speaker`` or ``utt2spk``, it joins each speaker's
    utterances, after any deltas and smoothing that start the chain. With ``vad``, it learns from the frames of
    speech alone, and each frame's voice activity must be 0 or 1.

    Args:
        layer: A :class:`FrontEnd` or a layer, which is moved to the device and fitted in place; a class or
            function that makes a layer for a number of features; the class :class:`RobustFrontEnd`; or
            :class:`WaveformHEQ`, as a class or a module.
        source: Any input that :func:`read` takes.
        model: The model file to write.
        labels: Phone alignments: a folder of TextGrids, a CTM file, or a table with a key and then a label for
            each frame. See ``docs/alignments.md``.
        clean: A clean recording of each utterance of ``source``, under the same keys.
        reference: For :class:`DomainHEQ` and :class:`WaveformHEQ`, any input with speech like that on which the
            frozen model was trained. Unless something else sets it, an extractor gets this input's sample rate.
        phones: Kaldi's ``phones.txt``, if ``labels`` holds its numbers.
        phone_classes: A file with a phone and its class on each line, for phones that are not ARPAbet.
        tier: The TextGrids' tier of phones, if it has an unusual name.
        frame_shift_ms: Time between frames, to place an alignment's times. By default the input's own, or 10.
        seed: Decides the sampling and the starting points.
        **options: As for :func:`apply`.

    Returns:
        The counts, and the utterances that were skipped. Check its ``failures``, in which the keys of
        ``reference`` start with ``"reference:"``.

    Example:
        >>> import numpy as np, tempfile, torchheq
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/in.npz", one=np.random.rand(50, 13), two=np.random.rand(70, 13))
        ...     fit(torchheq.SigmoidHEQ, f"{folder}/in.npz", f"{folder}/model.safetensors").frames
        ...     torchheq.load(f"{folder}/model.safetensors").num_features
        120
        13
    """
    if frame_shift_ms is not None and not 1 <= frame_shift_ms <= 1000:
        raise ValueError(
            f"frame_shift_ms must be in milliseconds, from 1 to 1000, but it is {frame_shift_ms}"
        )
    if labels is None and (phones, phone_classes, tier) != (None, None, None):
        raise ValueError(
            "--phones, --phone-classes and --tier describe the alignments of --labels. Pass that too."
        )
    settings, start = Options(**options), time.monotonic()
    keywords = [name for name, value in [("labels", labels), ("clean", clean)] if value is not None]
    front, pipeline, references = _open(layer, source, reference, settings, keywords)
    data = pipeline.source
    with explaining_full_temporary_folder(), tempfile.TemporaryDirectory() as scratch:
        _save(layer, front, Path(scratch, "model"))  # What cannot be saved is refused before the work.
    is_regrouped = settings.is_pooled or settings.vad is not None
    filters, learner = (
        split_filters(front, drops_pauses=settings.vad is not None) if is_regrouped else ([], front)
    )
    classes = None
    if labels is not None:
        classes = Labels(
            labels,
            as_manners=wants_manners(front),
            frame_shift_ms=frame_shift_ms,
            phones=phones,
            phone_classes=phone_classes,
            tier=tier,
            allow_commands=settings.allow_commands,
        )
    with ExitStack() as stack:
        examples = stack.enter_context(Examples(pipeline, classes, clean, filters))
        guard = Guard(examples.files() | (references.files() if references else set()), settings.overwrite)
        guard.check(model)
        check_folder_is_writable(model)
        has_pipe = data.is_stream or (references is not None and references.source.is_stream)
        folder = None if has_pipe else Path(os.path.realpath(model)).parent
        grace = time.monotonic() - start
        team = stack.enter_context(join_team(settings.distributed, f"fit {data.name}", folder, grace=grace))
        stack.enter_context(make_current(pipeline.device))
        summary = _collect(examples, data, team)
        shared = {"seed": seed, "distributed": team.size > 1}
        if references:
            skipped = _fit_reference(front, references, team, shared)
            failures = {**summary.failures, **{f"reference:{key}": why for key, why in skipped.items()}}
            summary = replace(summary, failures=failures)
        # The processes meet after each pass, where a dead one is noticed, before they add up their sums.
        columns = examples.columns(after_pass=team.gather)
        if not data.gives_audio:
            learner._fit_layers(columns.pop("data"), progress=data.progress, **shared, **columns)
        elif hasattr(front.enhancer, "fit"):
            front.enhancer.fit(columns["data"], **shared)
        if team.rank == 0:
            # A process that started too early or too late to meet this one has fitted the same model alone.
            guard.check(model, is_ours=team.missed_others)
            with explaining_full_disk(f"cannot write {os.fspath(model)}", "Make room, and fit again."):
                _save(layer, front, model)
        team.gather()
    return summary


def _open(
    layer: Model, source: FilePath, reference: FilePath | None, options: Options, keywords: list[str]
) -> tuple[FrontEnd, Pipeline, Pipeline | None]:
    """The front end to fit, on its device, and the input and any reference as it takes them."""
    if is_enhancer(layer) and options.extractor:
        raise ValueError(
            "this method is fitted on the audio itself. Pass --extractor to apply, and not to fit."
        )
    is_audio = gives_audio(layer, options)
    has_extractor = bool(options.extractor) or (isinstance(layer, FrontEnd) and layer.extractor is not None)
    other = (
        None
        if reference is None
        else open_reference(reference, options, wants_audio=is_audio or has_extractor)
    )
    if is_audio:
        front, data = open_audio(layer, source, options)
    else:
        front, data = open_input(
            layer, source, options, default_rate=min(other.rates, default=None) if other else None
        )
    check_extractor(front)
    check_fit_keywords(front, keywords)
    check_reference(front, is_given=other is not None, is_new=is_factory(layer))
    pipeline = Pipeline(front, data)
    pipeline.try_out(layers=False)
    references = (
        None if other is None else reference_pipeline(other, pipeline, is_extractor_chosen=has_extractor)
    )
    return front.to(pipeline.device), pipeline, references


def _collect(examples: Examples, source: Source, team: Team) -> Summary:
    """Read this process's share of an input, and return the counts of all the shares."""
    source.progress = source.progress if team.rank == 0 else False
    units = source.units()
    if team.size > 1:
        if not isinstance(units, list):
            raise CorpusError("several processes cannot share a pipe. Fit on files.")
        units = units[team.rank :: team.size]
    summary = team.add_up(examples.collect(units))
    if not summary.utterances:
        raise CorpusError(
            f"all {len(summary.failures):,} utterances were skipped in {source.name}, so nothing was fitted"
        )
    return summary


def _fit_reference(
    front: FrontEnd, pipeline: Pipeline, team: Team, options: dict[str, Any]
) -> Mapping[str, str]:
    """Measure the reference speech, and return those of its utterances that were skipped."""
    found = find_reference_learner(front)
    assert found is not None
    earlier_steps, learner = found
    with Examples(pipeline, None, None, earlier_steps) as examples:
        summary = _collect(examples, pipeline.source, team)
        learner.fit_reference(examples.columns(after_pass=team.gather)["data"], **options)
    return summary.failures


def _save(given: Model, front: FrontEnd, path: FilePath) -> None:
    """Write the model file, so that :func:`load` gives the kind of thing that the caller gave."""
    if isinstance(given, FrontEnd):  # Stored features do not take its extractor away from it.
        save(given if front.extractor is None else front, path)
    elif is_enhancer(given):
        save(front.enhancer, path)
    else:
        save_parts(front, path)
