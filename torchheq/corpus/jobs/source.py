"""An input as ``fit``, ``apply`` and ``report`` see it: checked features of one size, in groups."""

import hashlib
import logging
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchheq._component import Component, check_integer
from torchheq._registry import resolve
from torchheq.corpus.formats import (
    CorpusError,
    Entry,
    FilePath,
    Kind,
    Reader,
    Utterance,
    as_features,
    check_sample_rate,
    check_shape,
    file_state,
    look_up,
    quote,
    read_speakers,
    refuse,
    refuse_empty,
    refuse_nan,
    resample,
)
from torchheq.corpus.jobs.processes import choose_device, is_out_of_memory, prefetch, restoring_threads

Unit = list[Entry]  # utterances that are equalized together: one, or all of a speaker's

logger = logging.getLogger("torchheq.corpus")

_PROBES = 9
_MAX_BAD_PROBES = 1000
_MIN_BATCHES_PER_CHUNK = 4
_MAX_WORKERS = 8
_MAX_CHUNK_UTTERANCES = 2048


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that ``fit``, ``apply`` and ``report`` share. ``docs/large-corpora.md`` lists them."""

    extractor: Component | Callable[[int], Component] | None = None
    enhancer: Component | Callable[[int], Component] | None = None
    sample_rate: int | None = None
    prefer: Kind | None = None
    channel: int | None = None
    allow_commands: bool = False
    utt2spk: FilePath | None = None
    per_speaker: bool = False
    device: str | torch.device = "cpu"
    batch_frames: int | None = None
    strict: bool = False
    overwrite: bool = False
    progress: bool | None = None
    distributed: bool = True


@dataclass
class Chunk:
    """Neighbouring units, loaded, with those of their utterances that could not be."""

    units: list[list[tuple[Entry, Utterance]]] = field(default_factory=list)
    failures: list[tuple[Entry, CorpusError]] = field(default_factory=list)


class Source:
    """An open input, with the front end and the feature size that its first utterances decide.

    Args:
        name: What the user gave.
        options: The job's options.
        num_features: The size that the layer needs, if it needs one.
        exclude: A folder to leave out of the search.
        allow_audio: False if the layer was fitted on features that came from elsewhere.
        robust: A ``RobustFrontEnd``, or what makes one. Its log-mels become the input's features, so that the
            rest of it can run in batches, as a layer does.
    """

    def __init__(
        self,
        name: FilePath,
        options: Options,
        num_features: int | None = None,
        exclude: str | None = None,
        *,
        allow_audio: bool = True,
        robust: Any = None,
    ) -> None:
        if robust is not None:
            if options.extractor or options.enhancer or options.per_speaker or options.utt2spk is not None:
                raise ValueError(
                    "RobustFrontEnd makes its own features, from each utterance alone. "
                    "Leave out --extractor, --enhancer, --utt2spk and --per-speaker."
                )
            options = replace(options, extractor=robust)
        self.name, self.robust = os.fspath(name), robust
        self.options = options
        check_sample_rate(options.sample_rate)
        self.device = choose_device(options.device)
        default_frames = 2**14 if self.device.type == "cpu" else 2**17
        given_frames = default_frames if options.batch_frames is None else options.batch_frames
        self.batch_frames = check_integer("batch_frames", given_frames)
        self.num_workers = min(torch.get_num_threads(), _MAX_WORKERS) if self.device.type == "cpu" else 1
        self.dtype: type[np.floating] = np.float32
        self.failures: dict[str, str] = {}
        self.reader = Reader(
            name,
            prefer=options.prefer or ("audio" if options.extractor else None),
            channel=options.channel,
            allow_commands=options.allow_commands,
            exclude=exclude,
        )
        self.is_stream = self.reader.is_stream
        self.entries: Iterable[Entry] = self.reader.entries
        self.is_pooled = options.per_speaker or options.utt2spk is not None
        self._speakers = None if options.utt2spk is None else read_speakers(options.utt2spk)
        if (
            options.per_speaker
            and self._speakers is None
            and not any(e.speaker for e in self.reader.by_key.values())
        ):
            raise CorpusError(f"{self.name} does not name its speakers. Pass them with --utt2spk.")
        self._identify = lru_cache(maxsize=64)(lambda path: f"{os.path.realpath(path)} {file_state(path)}")
        self.extractor: Any = None
        self.enhancer: Any = None
        self._settle(self._probe(), num_features, allow_audio)

    def _probe(self) -> list[tuple[Entry, int | None, int]]:
        """Find the sample rate or the size of a few utterances, spread over the input if that is possible."""
        seen: list[Entry] = []
        candidates = self.entries
        if not self.is_stream:
            listed = list(self.entries)
            step = -(-len(listed) // _PROBES)
            candidates = (entry for start in range(step) for entry in listed[start::step])
        found, errors = [], []
        for entry in islice(candidates, _MAX_BAD_PROBES):
            seen.append(entry)
            try:
                utterance = self._read(entry)
                found.append((entry, utterance.sample_rate, utterance.values.shape[-1]))
            except CorpusError as error:
                errors.append(error)
            if found and len(seen) >= _PROBES:
                break
        if self.is_stream:
            self.entries = chain(seen, self.entries)
        if not found:
            raise self.reader.unusable(errors)
        return found

    def _settle(
        self, probes: list[tuple[Entry, int | None, int]], needed: int | None, allow_audio: bool
    ) -> None:
        options = self.options
        rates = [rate for _, rate, _ in probes if rate]
        if 2 * len(rates) > len(probes):
            if not allow_audio:
                raise CorpusError(
                    f"{self.name} holds audio, but the model does not say how its features were made. "
                    "Pass such features, or say how with --extractor (in Python, extractor=)."
                )
            given = getattr(options.extractor, "sample_rate", getattr(options.enhancer, "sample_rate", None))
            rate = given or options.sample_rate or min(rates)
            if options.sample_rate not in (None, rate):
                raise ValueError(
                    f"the front end is for {rate} Hz. Leave out sample_rate={options.sample_rate}."
                )
            if not (given or options.sample_rate) and rate != max(rates):
                message = "%s mixes sample rates, so all of it is read at %d Hz. --sample-rate sets another."
                logger.warning(message, self.name, rate)
            self.extractor = build(options.extractor or resolve("MFCC"), rate).to(self.device)
            if self.robust is not None:
                self.robust, self.extractor = self.extractor, self.extractor._log_mel
            elif isinstance(self.extractor, resolve("RobustFrontEnd")):
                raise ValueError("RobustFrontEnd is a whole chain. Pass it as the layer, with no extractor.")
            self.enhancer = options.enhancer and build(options.enhancer, rate).to(self.device)
            if self.enhancer and self.enhancer.sample_rate != rate:
                raise ValueError(f"the enhancer is for {self.enhancer.sample_rate} Hz, not {rate} Hz")
            sizes = {self.extractor.num_features: f"the front end, {type(self.extractor).__name__},"}
        elif self.robust is not None:
            raise CorpusError(f"{self.name} holds features, but RobustFrontEnd needs the audio")
        elif options.sample_rate or any(map(_is_recipe, (options.extractor, options.enhancer))):
            raise CorpusError(f"{self.name} holds features, so the options for audio do not apply to it")
        else:
            counts = Counter(size for _, rate, size in probes if not rate)
            examples = {size: str(entry) for entry, rate, size in reversed(probes) if not rate}
            sizes = {size: examples[size] for size, _ in counts.most_common()}
        self.num_features = needed or next(iter(sizes))
        if self.num_features not in sizes:
            size, example = next(iter(sizes.items()))
            raise CorpusError(f"the model takes {needed} features, but {example} has {size}")
        self._example = sizes[self.num_features]

    def _read(self, entry: Entry) -> Utterance:
        return refuse_empty(entry, self.reader.load(entry))

    def load(self, entry: Entry) -> Utterance:
        """The features of an entry."""
        return refuse_nan(entry, self.load_unchecked(entry))

    def load_unchecked(self, entry: Entry) -> Utterance:
        """The features of an entry, which may hold NaN."""
        utterance = self._read(entry)
        try:
            if self.is_pooled and entry.speaker is None:
                raise CorpusError(f"it has no speaker in {self.options.utt2spk or self.name}")
            if (utterance.sample_rate is None) != (self.extractor is None):
                raise CorpusError("the input mixes audio and features, and most of it is of the other kind")
            if utterance.sample_rate is not None:
                utterance = self._extract(utterance, utterance.sample_rate)
            if (size := utterance.values.shape[1]) != self.num_features:
                raise CorpusError(f"it has {size} features, but {self._example} has {self.num_features}")
            with np.errstate(over="ignore"):
                utterance.values = utterance.values.astype(self.dtype, copy=False)
        except CorpusError as error:
            raise CorpusError(f"{entry}: {error}") from None
        return utterance

    def _extract(self, utterance: Utterance, rate: int) -> Utterance:
        # One waveform at a time: in a batch the rounding, and so the ranks, would depend on the neighbours.
        shift = self.extractor.frame_shift_ms / 1000
        duration = len(utterance.values) / rate
        check_shape(int(duration / shift), self.num_features)
        try:
            with torch.no_grad():
                samples = resample(utterance.values, rate, self.extractor.sample_rate)
                waveform = torch.from_numpy(samples).to(self.device)
                features, _ = self.extractor(self.enhancer(waveform) if self.enhancer else waveform)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            raise CorpusError(f"{duration:.0f} s of audio do not fit in memory. Use segments.") from None
        if not len(features):
            raise CorpusError(f"it lasts {1000 * duration:.1f} ms, which is less than one frame")
        return as_features(utterance, features.cpu().numpy(), shift)

    def units(self) -> Iterable[Unit]:
        """A list, unless the input is a stream."""
        if not self.is_pooled:
            singles = ([entry] for entry in self.entries)
            return singles if self.is_stream else list(singles)
        if self.is_stream:
            return self._speaker_runs()
        speakers: dict[object, Unit] = {}
        for entry in self.entries:
            speakers.setdefault(self._speaker_of(entry), []).append(entry)
        return list(speakers.values())

    def _speaker_of(self, entry: Entry) -> object:
        if self._speakers is not None:
            entry.speaker = look_up(self._speakers, entry.key)
        return entry.speaker or entry.position

    def _speaker_runs(self) -> Iterator[Unit]:
        ended = set()
        for speaker, run in groupby(self.entries, self._speaker_of):
            unit = list(run)
            if speaker in ended:
                raise CorpusError(
                    f"{unit[0]}: the speaker {quote(str(speaker))} comes again, after others. "
                    "Sort a stream by speaker, or pass a file or a script."
                )
            ended.add(speaker)
            yield unit

    def stamp(self, unit: Unit) -> str:
        """A digest that changes if any utterance of the unit does."""
        parts = [(entry.key, entry.path and self._identify(entry.path), entry.part) for entry in unit]
        return hashlib.blake2b(ascii(parts).encode(), digest_size=8).hexdigest()

    def files(self) -> set[str]:
        """Every file that the job reads, as far as that is known."""
        paths = self.reader.files()
        if self.options.utt2spk is not None:
            paths.add(os.fspath(self.options.utt2spk).rpartition("ark:")[2])
        return paths

    def chunks(
        self, units: Iterable[Unit], load: Callable[[Entry], Utterance] | None = None
    ) -> Generator[Chunk, None, None]:
        """Load the units in another thread, a few batches at a time, with a progress bar."""
        total = sum(map(len, units)) if isinstance(units, list) else None
        with self.progress_bar(total) as bar, restoring_threads():
            for chunk in prefetch(self._fill_chunks(units, load or self.load)):
                for entry, error in chunk.failures:
                    self.fail(entry, error)
                yield chunk
                bar.update(sum(map(len, chunk.units)) + len(chunk.failures))

    def _fill_chunks(self, units: Iterable[Unit], load: Callable[[Entry], Utterance]) -> Iterator[Chunk]:
        chunk, frames = Chunk(), 0
        for unit in units:
            loaded = []
            for entry in unit:
                try:
                    loaded.append((entry, load(entry)))
                    frames += len(loaded[-1][1].values)
                except CorpusError as error:
                    chunk.failures.append((entry, error))
            chunk.units += [loaded] if loaded else []
            is_long = len(chunk.units) + len(chunk.failures) >= _MAX_CHUNK_UTTERANCES
            is_full = is_long or frames >= max(_MIN_BATCHES_PER_CHUNK, self.num_workers) * self.batch_frames
            if is_full or (chunk.failures and self.options.strict):
                yield chunk
                chunk, frames = Chunk(), 0
        yield chunk

    @property
    def progress(self) -> bool | None:
        """Whether bars show, or None if only on a terminal. Under ``torchrun`` they follow the first process."""
        return self.options.progress if os.environ.get("RANK", "0") == "0" else False

    def progress_bar(self, total: int | None, description: str | None = None) -> tqdm:
        shown = self.progress
        disable = None if shown is None else not shown
        return tqdm(total=total, desc=description, unit=" utterances", disable=disable, leave=bool(shown))

    def fail(self, entry: Entry, error: CorpusError) -> None:
        """Report a bad utterance, and go on unless the job is strict."""
        if self.options.strict:
            raise error
        self.failures[entry.key] = str(error)
        # A key or a file name may hold what no log file could encode.
        logger.warning("Skipped %s", str(error).encode(errors="backslashreplace").decode())


def build(recipe: Any, size: int) -> Any:
    """Return a module as it is, or call a class or function that makes one for a size or a sample rate."""
    return recipe(size) if _is_recipe(recipe) else recipe


def _is_recipe(value: object) -> bool:
    return callable(value) and not isinstance(value, torch.nn.Module)


def without_values(entry: Entry) -> Entry:
    """A stream's entry holds its values. This copy can be kept to the end of the job."""
    return replace(entry, load=partial(refuse, "it has already been read"))
