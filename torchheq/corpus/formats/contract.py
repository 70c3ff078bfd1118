"""The rules that every format keeps, as checks that the package's tests and its users both run."""

import logging
import multiprocessing
import os
import pickle
import random
import sys
import tempfile
import warnings
import wave
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchheq.core.checks import run_checks
from torchheq.corpus.formats.core.locations import Kind
from torchheq.corpus.formats.core.reader import Corpus, Reader
from torchheq.corpus.formats.core.records import Item
from torchheq.corpus.formats.core.utterance import MAX_FEATURES, CorpusError, FilePath

Write = Callable[[Path, list[Item]], FilePath]

_RATE = 8000
_FIELDS = ("speaker", "text", "start", "end", "channel")


class _Subject:
    """Writes small corpora in the format under test."""

    def __init__(self, write: Write, kind: Kind, fields: Collection[str], folder: Path) -> None:
        self._write, self.kind, self.fields, self._folder = write, kind, fields, folder

    def values(self, count: int, channels: int = 1, samples: int = _RATE) -> list[np.ndarray]:
        """Random values of different lengths, which 16 bits hold exactly."""
        generator = np.random.default_rng(0)
        if self.kind == "features":
            shapes: list[tuple[int, ...]] = [(samples // 80 + n % 7, 5) for n in range(count)]
        else:
            shapes = [(samples + 80 * (n % 7), *([channels] if channels > 1 else [])) for n in range(count)]
        return [(generator.integers(-8000, 8000, shape) / 32768).astype(np.float32) for shape in shapes]

    def store(self, values: list[np.ndarray], **columns: list[Any]) -> FilePath:
        """Write a corpus, and return the name by which it is read."""
        files, folder = (Path(tempfile.mkdtemp(dir=self._folder)) for _ in range(2))
        rows = []
        for number, array in enumerate(values):
            row: Item = {"key": f"u{number:03d}", "values": array, "sample_rate": None}
            if self.kind == "features":
                np.save(path := files / f"{row['key']}.npy", array)
            else:
                _write_wave(path := files / f"{row['key']}.wav", array)
                row["sample_rate"] = _RATE
            given = {"speaker": "ann", "text": "hello"} | {
                name: cells[number] for name, cells in columns.items()
            }
            rows.append(row | {"file": str(path)} | {name: given.get(name) for name in self.fields})
        return self._write(folder, rows)


def _write_wave(path: Path, samples: np.ndarray) -> None:
    with wave.open(str(path), "wb") as file:
        file.setparams((samples.size // len(samples), 2, _RATE, 0, "NONE", ""))
        file.writeframes((samples * 32768).astype("<i2").tobytes())


def _assert_values(corpus: Corpus, expected: list[np.ndarray], order: Collection[int] = ()) -> None:
    assert len(corpus) == len(expected), (
        f"{len(expected)} utterances were stored, but {len(corpus)} are found."
    )
    for number in order or range(len(expected)):
        np.testing.assert_allclose(corpus[number].values, expected[number], atol=1e-6, strict=True)


def _shuffled(count: int, seed: int = 0) -> list[int]:
    return random.Random(seed).sample(range(count), count)


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    said: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        said.append(record.getMessage())
        return False

    logger = logging.getLogger("torchheq.corpus")
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(collect)
    try:
        yield said
    finally:
        logger.removeFilter(collect)
        logger.setLevel(level)


def _assert_right_or_named(source: FilePath, expected: list[np.ndarray]) -> None:
    """The values must be right, unless the reader warns or refuses."""
    with _collecting_warnings() as said:
        try:
            _assert_values(Corpus(source), expected)
        except CorpusError:
            pass
        except AssertionError:
            if not said:
                raise


def gives_back_what_was_stored(subject: _Subject) -> None:
    with _collecting_warnings() as said:
        corpus = Corpus(subject.store(values := subject.values(3)))
        for utterance in corpus:
            assert utterance.sample_rate == (_RATE if subject.kind == "audio" else None)
            if utterance.values.flags.writeable:
                utterance.values[:] = 0  # This must not reach the next reading.
        _assert_values(corpus, values)
    assert not said, f"A sound input caused a warning: {said[0]}"


def keeps_labels(subject: _Subject) -> None:
    texts = ['"Yes," he said', "déjà vu; 你好", "1.50", "a " * 10**5 + "z"]
    labels = {"speaker": ["ann", "Ann", "007", "7"], "text": texts}
    corpus = Corpus(subject.store(subject.values(4, samples=800), **labels))
    for name in labels.keys() & set(subject.fields):
        found = [getattr(utterance, name) for utterance in corpus]
        assert found == labels[name], f"The {name} of each utterance came back as {str(found)[:200]}."


def uses_or_names_a_span(subject: _Subject) -> None:
    if "start" in subject.fields:
        source = subject.store(values := subject.values(2), start=[0.25, 0.0], end=[0.75, 0.5])
        _assert_right_or_named(source, [values[0][2000:6000], values[1][:4000]])


def gives_nothing_for_an_empty_span(subject: _Subject) -> None:
    if "start" in subject.fields:
        source = subject.store(values := subject.values(1), start=[0.25], end=[0.25])
        _assert_right_or_named(source, [values[0][:0]])


def uses_or_names_a_channel(subject: _Subject) -> None:
    if "channel" in subject.fields:
        source = subject.store(values := subject.values(2, channels=2), channel=[1, 0])
        _assert_right_or_named(source, [values[0][:, 1], values[1][:, 0]])


def mixes_or_picks_channels(subject: _Subject) -> None:
    if subject.kind == "audio":
        (stereo,) = subject.values(1, channels=2)
        source = subject.store([stereo, stereo[:, :1] * np.array([1, -1], np.float32)])
        with _collecting_warnings() as said:
            _assert_values(Corpus(source), [stereo.mean(axis=1), stereo[:, 0]])
            _assert_values(Corpus(source, channel=1), [stereo[:, 1], -stereo[:, 0]])
        assert any("cancel" in message for message in said), "Channels that cancel caused no warning."


def reads_in_any_order_from_threads(subject: _Subject) -> None:
    corpus = Corpus(subject.store(values := subject.values(8)))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(partial(_assert_values, corpus, values), [_shuffled(8, seed) for seed in range(3)]))


def reads_in_forked_workers(subject: _Subject) -> None:
    if "fork" not in multiprocessing.get_all_start_methods():
        return
    corpus = Corpus(subject.store(values := subject.values(8)))
    corpus[0]  # Whatever this opens, the workers inherit.
    start = partial(multiprocessing.get_context("fork").Process, target=_assert_values, daemon=True)
    workers = [start(args=(corpus, values, _shuffled(8, seed))) for seed in range(2)]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        for worker in workers:
            worker.start()
    for worker in workers:
        worker.join(60)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0, 0], "A worker hung, or has printed its error."
    _assert_values(corpus, values)


def can_be_sent_to_spawned_workers(subject: _Subject) -> None:
    corpus = Corpus(subject.store(values := subject.values(3)))
    corpus[0]
    _assert_values(pickle.loads(pickle.dumps(corpus)), values, _shuffled(3))


def grows_linearly(subject: _Subject) -> None:
    """Work is counted in function calls, which do not vary with the machine's load as times do."""

    def count_calls(count: int) -> int:
        source, calls, previous = subject.store(subject.values(count, samples=400)), [0], sys.getprofile()

        def profile(*event: object) -> None:
            calls[0] += 1

        sys.setprofile(profile)
        try:
            corpus = Corpus(source)
            for number in _shuffled(count):
                corpus[number]
        finally:
            sys.setprofile(previous)
        return calls[0]

    count_calls(1)  # The first reading imports modules.
    ratio = count_calls(100) / count_calls(10)
    assert ratio <= 12, f"Ten times the utterances, read in shuffled order, take {ratio:.0f} times the work."


def names_a_file_that_is_cut_short(subject: _Subject) -> None:
    source = subject.store(values := subject.values(3))
    if path := list(Reader(source).entries)[-1].path:
        os.truncate(path, os.path.getsize(path) * 2 // 3)
        with _collecting_warnings() as said:
            try:
                found = [utterance.values for utterance in Corpus(source)]
            except CorpusError:
                return
        is_whole = len(found) == len(values) and all(map(np.array_equal, found, values))
        assert said or is_whole, "A file that had lost its last third was read without a word."


def names_the_limit(subject: _Subject) -> None:
    if subject.kind == "features":
        source = subject.store([np.zeros((1, MAX_FEATURES + 1), np.float32)])
        try:
            list(Corpus(source))
        except CorpusError as error:
            assert "limit" in str(error), f"The refusal does not name the limit: {error}"
        else:
            raise AssertionError("More features than the limit were read.")


_CHECKS = (
    gives_back_what_was_stored,
    keeps_labels,
    uses_or_names_a_span,
    gives_nothing_for_an_empty_span,
    uses_or_names_a_channel,
    mixes_or_picks_channels,
    reads_in_any_order_from_threads,
    reads_in_forked_workers,
    can_be_sent_to_spawned_workers,
    grows_linearly,
    names_a_file_that_is_cut_short,
    names_the_limit,
)


def check_format(
    write: Callable[[Path, list[dict[str, Any]]], FilePath],
    *,
    kind: Kind = "audio",
    fields: Collection[str] = (),
    skip: Collection[str] = (),
) -> None:
    """Hold a registered format to the rules that the package's own formats keep, and raise if it breaks any.

    The checks store small corpora in the format and read them back. They cover values and labels, spans and
    channels, threads and ``DataLoader`` workers, growth with the number of utterances, and files that are cut short.

    Args:
        write: A function of an empty folder and a list of rows. It stores an utterance for each row, in order,
            and returns what :func:`torchheq.corpus.read` is to be given. Each row is a dictionary of a ``"key"``,
            the ``"values"``, their ``"sample_rate"``, a WAV or ``.npy`` ``"file"`` that holds them, and the
            ``fields``. Values of two channels have shape ``(samples, 2)``.
        kind: Whether the format holds ``"audio"`` or ``"features"``.
        fields: Which of ``"speaker"``, ``"text"``, ``"start"``, ``"end"`` and ``"channel"`` it can store. The
            times are in seconds, and they and the channel are None where a row means the whole file.
        skip: Names of checks to leave out.

    Raises:
        AssertionError: It names each broken rule, and its cause holds their tracebacks.
    """
    for argument, given, known in ("kind", [kind], ("audio", "features")), ("fields", fields, _FIELDS):
        if unknown := set(given) - set(known):
            raise ValueError(f"{argument} takes names from {', '.join(known)}; but got {sorted(unknown)}.")
    with tempfile.TemporaryDirectory() as folder:
        subject = _Subject(write, kind, fields, Path(folder))
        Corpus(subject.store(subject.values(1)))  # If this fails, every check would.
        run_checks({check.__name__: check for check in _CHECKS}, subject, title="The format", skip=skip)
