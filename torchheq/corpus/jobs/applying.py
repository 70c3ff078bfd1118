"""Applying a front end to a corpus, with reading, computing and writing side by side."""

import hashlib
import logging
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchheq.corpus.formats import (
    CorpusError,
    Entry,
    FilePath,
    Output,
    Pieces,
    Record,
    Summary,
    Utterance,
    explain,
    file_state,
    open_output,
    output_folder,
    plan_output,
)
from torchheq.corpus.jobs.guards import Guard, Names, check_folder_is_writable, explaining_full_disk
from torchheq.corpus.jobs.journal import Journal
from torchheq.corpus.jobs.locks import BusyError
from torchheq.corpus.jobs.opening import Model, open_fitted
from torchheq.corpus.jobs.options import Options
from torchheq.corpus.jobs.pipeline import Pipeline
from torchheq.corpus.jobs.processes import Team, join_team
from torchheq.corpus.jobs.source import Unit, UtteranceGroup, without_values
from torchheq.corpus.jobs.stored import StoredJob
from torchheq.corpus.jobs.takeover import changed_input, other_job, take_over

logger = logging.getLogger("torchheq.corpus")

_POLL = 0.5


def apply(
    layer: Model | FilePath,
    source: FilePath,
    output: FilePath,
    *,
    format: str | None = None,
    encoding: str | Collection[str] = (),
    shard: tuple[int, int] | None = None,
    **options: Any,
) -> Summary:
    """Transform every utterance of ``source`` and write it to ``output``, as ``torchheq apply`` does.

    If the job is interrupted, the same call resumes it. Under ``torchrun`` or ``srun``, or with
    ``torch.distributed`` initialized, every process must make the call, and they share the work.

    Audio is turned into features by the front end's own extractor. For a bare layer, pass one as ``extractor=``
    (the default is :class:`MFCC`), and optionally an ``enhancer=``. Each is a module, or a class that is given
    the sample rate. If you pass an enhancer such as :class:`WaveformHEQ` in the place of the layer, the job
    writes audio files, or with ``extractor=`` their features. Skipped utterances are logged to the logger
    ``torchheq.corpus``.

    ``docs/formats.md`` lists the outputs. In detail:

    - Files keep the input's order. Where the input states no frame shift, HTK files and manifests say 10 ms. An
      HTK file keeps its kind, or is ``USER`` if it had none or its size changed.
    - For Kaldi, spaces in keys become underscores. A data directory gets the input's other files and ``conf/``,
      but no audio, features or statistics; its tables keep the lines of the utterances written. A ``vad.scp`` of
      another frame shift is left out with a warning. ESPnet's ``feats_type`` and ``feats_dim`` are updated. A
      ``cmvn.scp`` beside a new ``feats.scp`` moves to ``.backup/``; ``steps/compute_cmvn_stats.sh --fake`` makes
      one for scripts that insist.
    - lhotse's cuts keep their recordings, supervisions and custom fields, and other manifests' columns become a
      supervision's. Padding stays out of the statistics and comes out as zeros. Mixed cuts and Shar's become one
      cut with features only. The extractors do not pad, so a cut from audio is shorter by up to a frame. The
      features' type is ``kaldi-fbank``, since lhotse pads only types that it knows. If the frame shift is not a
      whole number of a recording's samples, the recording gets lhotse's ``Resample`` transform to the job's rate.

    Rounding can swap two ranks, so on the CPU a job first tries whether batching changes any bit of the output.
    If it does, or if there is an enhancer, the job takes one utterance at a time. On a GPU, two threads with
    streams of their own overlap copies and computation.

    Processes share a job if they are in one initialized ``torch.distributed`` group, if they come to one
    ``MASTER_ADDR`` with the same job, or if they are tasks of one SLURM step and name the same output. An
    initialized group and ``torchrun`` wait an hour for all their processes, and so do SLURM's tasks once two of
    them have met. In the other cases a process waits 30 s and then works alone, with a warning, and any that
    comes later waits for it to finish. If a process dies or is silent for two minutes, the rest finish their
    shares and fail. ``TORCHHEQ_WAIT``, in seconds, replaces all these times except an initialized group's hour.

    Args:
        layer: A fitted :class:`FrontEnd` or layer, a model file, a function that makes a layer for a
            number of features, or an enhancer or its class.
        source: Any input that :func:`read` takes.
        output: A folder, a Kaldi specifier, a ``.npz`` file or a lhotse manifest. Audio goes to a folder, or if
            it is one utterance to a ``.wav`` or ``.flac`` file.
        format: What a folder gets: ``"npy"`` (the default), ``"htk"`` or ``"kaldi"``. For audio it is ``"wav"`` or
            ``"flac"``, and by default FLAC only if all of the input is.
        encoding: How the values are stored, such as ``"compressed"``. See ``docs/formats.md``.
        shard: ``(K, N)`` does the K-th of N parts of the input, counted from 1.
        **options: ``extractor``, ``enhancer``, ``sample_rate``, ``prefer``, ``channel``, ``allow_commands``,
            ``utt2spk``, ``per_speaker``, ``vad``, ``device``, ``batch_frames``, ``workers``, ``strict``,
            ``overwrite``, ``progress`` and ``distributed``, as in ``torchheq apply --help``.

    Returns:
        The counts, and the utterances that were skipped. Check its ``failures``. If the output is audio,
        ``frames`` is 0.

    Example:
        >>> import numpy as np, tempfile, torchheq
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/in.npz", one=np.random.rand(50, 13), two=np.random.rand(70, 13))
        ...     apply(torchheq.GaussianHEQ(), f"{folder}/in.npz", f"ark:{folder}/out.ark")
        Summary(utterances=2, frames=120, resumed=0, failures={})
    """
    settings, name, start = Options(**options), os.fspath(output), time.monotonic()
    encoding = sorted({encoding} if isinstance(encoding, str) else set(encoding))
    if shard is not None and not 1 <= shard[0] <= shard[1]:
        raise ValueError(f"a shard is K of N with K from 1 to N, but it is {shard[0]} of {shard[1]}")
    folder = output_folder(name)
    is_ours = _holds_a_job(folder) and not _is_within(source, folder)
    pipeline = open_fitted(layer, source, settings, exclude=folder if is_ours else None, may_give_audio=True)
    if "float64" in encoding:
        pipeline.source.dtype = np.float64
    data = pipeline.source
    plan = plan_output(name, data.reader, format, encoding, shard, data.frame_shift, data.sample_rate)
    model, *extraction = pipeline.front._digests()
    description = {
        "model": model,
        "front end": [*extraction, settings.channel],
        "format": [plan.suffix, encoding, plan.is_text],
        "pooling": settings.is_pooled,
        "voice activity": pipeline.voice and pipeline.voice.stamp(),
        "number of shards": shard and shard[1],
        "shard": shard and shard[0],
    }
    if data.gives_audio:
        description["sample rate"] = settings.sample_rate
    advice = "Make room, and run the same command to resume."
    with nullcontext() if plan.stream else explaining_full_disk(f"cannot write {name}", advice):
        job = _Job(pipeline, plan, shard)
        place = None if data.is_stream or plan.state is None else plan.state.parent
        label, grace = f"apply {name} {shard}", time.monotonic() - start
        with join_team(settings.distributed, label, place, grace=grace, is_divided=shard is not None) as team:
            return job.run(team, description)


def _holds_a_job(folder: str) -> bool:
    """Whether a job has started to write there. One that was refused leaves a ``.torchheq`` too."""
    return any(
        StoredJob(state).description() for state in Path(folder, ".torchheq").glob("*") if state.is_dir()
    )


def _is_within(path: FilePath, folder: FilePath) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


class _Job:
    """One run of ``apply`` in one process."""

    team: Team

    def __init__(self, pipeline: Pipeline, output: Output, shard: tuple[int, int] | None) -> None:
        self.pipeline, self.source, self.output = pipeline, pipeline.source, output
        self.inputs = pipeline.files()
        self.guard = Guard(self.inputs, self.source.options.overwrite)
        self.units = _select_shard(self.source.units(), *(shard or (1, 1)))
        self.entries: list[Entry] = []  # the shard's, in the order of the output
        self.done: dict[str, Record] = {}  # by earlier runs
        self.stamps: dict[str, str] = {}  # of the entries that are on their way
        self.utterances = self.frames = 0
        self.resumed = self.frames_resumed = 0
        if not output.stream:
            self._check_place()
        self.names = Names(output, self.source.reader)

    def run(self, team: Team, description: dict[str, Any]) -> Summary:
        self.team = team
        self.source.progress = self.source.progress if team.rank == 0 else False
        if self.team.size > 1 and (self.source.is_stream or self.output.stream):
            raise CorpusError("several processes cannot share a pipe. Use files, or --shard for each pipe.")
        if self.output.stream:
            return self._run_to_stream(self.output.stream)
        with self._open_journal(description) as journal:
            self.team.gather()
            self.done = journal.load()
            pending = self._pending()
            self.team.gather()  # nobody writes until all have read the journal
            self._process(pending, journal.store)
            journal.close_parts()
            summary = self._summarize()
            if self.team.rank == 0:
                self._finish(journal, summary)
            self.team.gather()
        return summary

    def _run_to_stream(self, name: str) -> Summary:
        def store(utterances: list[tuple[Record, Pieces]]) -> None:
            file.writelines(piece for _, pieces in utterances for piece in pieces)
            file.flush()

        pending = self._pending()
        with open_output(name) as file:
            self._process(pending, store)
        return self._summarize()

    def _check_place(self) -> None:
        folder, name = self.output.folder, self.source.name
        if folder and folder.exists() and not folder.is_dir():
            raise CorpusError(
                f"{folder} is a file, but this output needs a folder. For Kaldi, write ark:FILE."
            )
        is_nested = folder and os.path.isdir(name) and _is_within(folder, name)
        if folder and is_nested and any(_is_within(path, folder) for path in self.inputs):
            raise CorpusError(f"{folder} holds input of this job. Choose another folder for the output.")
        for path in self.output.products:
            self.guard.check(path, is_ours=True)
            check_folder_is_writable(path)
        if self.output.lists and {"\n", "\r"} & set(str(folder or self.output.archive)):
            raise CorpusError(
                f"a list cannot hold a path with a line break, as that of {self.output.name} has"
            )

    def _open_journal(self, description: dict[str, Any]) -> Journal:
        """The first process takes over the output. One that missed the others waits until they have done the job."""
        has_waited = False
        while True:
            with ExitStack() as stack:
                journal = Journal(self.output, description, self.team.rank, self.guard.is_input)
                stack.enter_context(journal)
                try:
                    if self.team.rank == 0:
                        take_over(journal, self.source, self.units, self.guard, redo=not has_waited)
                except BusyError as error:
                    if not self.team.missed_others:
                        raise
                    if not has_waited:
                        logger.warning("Waiting, since %s. It may be a process that started earlier.", error)
                else:
                    stack.pop_all()
                    return journal
            has_waited = True
            time.sleep(_POLL)

    def _pending(self) -> Iterable[Unit]:
        """This process's share of the units that are not yet written."""
        if not isinstance(self.units, list):
            return self._unfinished(self._check_stream(self.units))
        return list(self._unfinished(self.units))[self.team.rank :: self.team.size]

    def _unfinished(self, units: Iterable[Unit]) -> Iterator[Unit]:
        for unit in units:
            self.entries += map(without_values, unit) if self.source.is_stream else unit
            if all(entry.key in self.done for entry in unit):
                if self.team.rank == 0:
                    self.resumed += len(unit)
                    self.frames_resumed += sum(self.done[entry.key].frames for entry in unit)
                continue
            stamp = self.source.stamp(unit)
            for entry in unit:
                self.stamps[entry.key] = stamp
                self._check_file(entry)
            yield unit

    def _check_file(self, entry: Entry) -> None:
        path = None
        with suppress(CorpusError):  # A key that can name no file is reported when it is loaded.
            path = self.output.folder and self.output.folder / self.output.name_of(entry.key)
        if path:
            self.guard.check(path, is_ours=entry.key in self.done)

    def _check_stream(self, units: Iterable[Unit]) -> Iterator[Unit]:
        """A stream has no file to inspect, so each utterance is compared with the record at its position."""
        expected = {record.position: record for record in self.done.values()}
        for unit in units:
            for entry in unit:
                self.names.check(entry)
                record = expected.pop(entry.position, None) or self.done.get(entry.key)
                if record and record.stamp != self.source.stamp(unit):
                    raise other_job(self.output.name, changed_input(record.key))
            yield unit
        if expected:
            raise other_job(self.output.name, changed_input(next(iter(expected.values())).key))

    def _load(self, entry: Entry) -> Utterance:
        try:
            self.output.name_of(entry.key)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {error}") from None
        return self.source.load(entry)

    def _process(self, units: Iterable[Unit], store: Callable[[list[tuple[Record, Pieces]]], None]) -> None:
        def write(group: UtteranceGroup) -> None:
            results = [pair for unit in group for pair in unit]
            store(encoded := [self._encode(entry, utterance) for entry, utterance in results])
            self.utterances += len(results)
            self.frames += sum(record.frames for record, _ in encoded)

        with ThreadPoolExecutor(1) as writer:
            writing: Future[None] | None = None
            for group in self.pipeline.outputs(units, self._load):
                if writing:
                    writing.result()
                writing = writer.submit(write, group)
            if writing:
                writing.result()

    def _encode(self, entry: Entry, utterance: Utterance) -> tuple[Record, Pieces]:
        stamp = self.stamps.pop(entry.key)
        try:
            pieces = self.output.encode(utterance)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {explain(error)}") from None
        return self.output.record(entry, utterance, stamp), pieces

    def _summarize(self) -> Summary:
        counts = self.utterances + self.resumed, self.frames + self.frames_resumed, self.resumed
        summary = self.team.add_up(Summary(*counts, self.source.failures))
        if summary.failures and not summary.utterances:
            raise CorpusError(
                f"all {len(summary.failures):,} utterances were skipped, so nothing was written"
            )
        return summary

    def _finish(self, journal: Journal, summary: Summary) -> None:
        entries = sorted(self.entries, key=lambda entry: entry.position)
        if journal.is_up_to_date(listing := self._digest_listing(entries)):
            return
        ours = journal.published()
        for path in self.output.products:
            self.guard.check(path, is_ours=path in ours)
        records = journal.load()
        written = [(entry, records[entry.key]) for entry in entries if entry.key in records]
        if len(written) < summary.utterances:
            raise CorpusError(
                f"only {len(written):,} of the {summary.utterances:,} utterances written are in {self.output.name}. "
                "Every process must see the same disk, and nothing else may change the output meanwhile."
            )
        journal.publish(written, listing)

    def _digest_listing(self, entries: list[Entry]) -> str:
        """What the final files take from the input besides values, and the paths that scripts spell out."""
        tables = [file_state(path) for path in self.source.reader.side_files]
        digest = hashlib.sha256(ascii([list(map(str, self.output.products)), tables]).encode())
        for entry in entries:
            digest.update(ascii((entry.key, entry.speaker, entry.manifest)).encode())
        return digest.hexdigest()


def _select_shard(units: Iterable[Unit], index: int, count: int) -> Iterable[Unit]:
    """Neighbouring units, so that the shards' scripts can be concatenated. A stream is dealt in turn."""
    if isinstance(units, list):
        return units[len(units) * (index - 1) // count : len(units) * index // count]
    return (unit for number, unit in enumerate(units) if number % count == index - 1)
