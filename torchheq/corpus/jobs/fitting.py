"""Fitting a layer on a corpus."""

import io
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np

from torchheq._model_file import save
from torchheq.corpus.formats import (
    CorpusError,
    Entry,
    FilePath,
    Labels,
    Summary,
    Utterance,
    look_up,
    read_array,
)
from torchheq.corpus.jobs.batching import Layer, flatten, join, open_input
from torchheq.corpus.jobs.guards import Guard, check_folder_is_writable
from torchheq.corpus.jobs.processes import join_team
from torchheq.corpus.jobs.source import Options, Source, Unit
from torchheq.layers.base import FeatureLayer

Loader = Callable[[], np.ndarray]


def fit(
    layer: Layer,
    source: FilePath,
    model: FilePath,
    *,
    labels: FilePath | None = None,
    clean: FilePath | None = None,
    frame_shift_ms: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Summary:
    """Fit a layer on ``source``, and save it with its front end, as ``torchheq fit`` does.

    Under ``torchrun``, or with ``torch.distributed`` initialized, every process must make the call. Each
    reads its share, all end with the same layer, and the first writes the file.

    Args:
        layer: A layer, which is moved to the device and fitted in place, or a class or function that makes
            one for a number of features. For audio, also a :class:`RobustFrontEnd` or that class.
        source: Any input that :func:`read` takes.
        model: The model file to write.
        labels: A CTM alignment, or a table with a key and then a label for each frame.
        clean: The clean twins of the utterances of ``source``, under the same keys.
        frame_shift_ms: Time between frames, to place a CTM's times. By default the input's own, or 10.
        seed: Decides the sampling and the starting points.
        **options: ``extractor``, ``device``, ``utt2spk`` and the others in ``docs/large-corpora.md``.

    Returns:
        The counts, and the utterances that were skipped. Check its ``failures``.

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
    settings = Options(**options)
    fitted, data = open_input(layer, source, settings)
    fitted.to(data.device)
    _check_keywords(
        fitted, {name for name, value in [("labels", labels), ("clean", clean)] if value is not None}
    )
    as_manners = any(type(part).__name__ == "AttributeHEQ" for part in fitted.modules())
    classes = None if labels is None else Labels(labels, as_manners=as_manners, frame_shift_ms=frame_shift_ms)
    examples = _Examples(data, classes, clean)
    guard = Guard(examples.files(), settings.overwrite)
    guard.check(model)
    check_folder_is_writable(model)
    with examples, join_team(settings.distributed, data.device) as team:
        units = data.units()
        if team.size > 1:
            if not isinstance(units, list):
                raise CorpusError("several processes cannot share a pipe. Fit on files.")
            units = units[team.rank :: team.size]
        summary = team.add_up(examples.collect(units))
        if not summary.utterances:
            raise CorpusError(f"all {len(summary.failures):,} utterances were skipped, so nothing was fitted")
        columns: dict[str, Any] = {name: _Column(examples, name) for name in examples.names}
        learn = partial(data.robust._chain.fit_showing, progress=data.progress) if data.robust else fitted.fit
        learn(columns.pop("data"), seed=seed, distributed=team.size > 1, **columns)
        if team.rank == 0:
            guard.check(model)
            extractor = None if data.robust else data.extractor
            save(data.robust or fitted, model, extractor=extractor, enhancer=data.enhancer)
        team.gather()
    return summary


def _check_keywords(layer: FeatureLayer, given: set[str]) -> None:
    """Refuse labels or twins that are useless or missing, before the corpus is read."""
    for name in given - layer._fit_keywords:
        raise ValueError(f"this method has no use for --{name}. Leave it out.")
    for step in flatten(layer):
        for name in step._fit_keywords - given:
            try:  # a layer that insists on the keyword says so before it looks for data
                with suppress(ValueError):
                    deepcopy(step).fit([], distributed=False)
            except TypeError:
                raise ValueError(f"{type(step).__name__} needs --{name} (in Python, {name}=)") from None


class _Examples(ExitStack):
    """The utterances that can be used, with their labels and twins, ready to be read many times.

    Features in files are read again on each pass. Whatever is costly to make, or cannot be read twice, is
    kept in a temporary file, so that memory does not grow with the corpus.
    """

    def __init__(self, data: Source, labels: Labels | None, clean: FilePath | None) -> None:
        super().__init__()
        self.data, self.labels = data, labels
        self.clean: Source | None = None
        if clean is not None:
            front_end = {"extractor": data.extractor, "enhancer": data.enhancer, "sample_rate": None}
            options = replace(data.options, utt2spk=None, per_speaker=False, **front_end)
            self.clean = Source(clean, options, data.num_features, allow_audio=data.extractor is not None)
            if self.clean.is_stream:
                raise CorpusError("the clean twins are looked up by key, so they cannot come from a pipe")
        self.names = ["data", *["labels"] * (labels is not None), *["clean"] * (clean is not None)]
        self.units: list[list[dict[str, Loader]]] = []
        self.passes = 0
        self._loaders: dict[Entry, dict[str, Loader]] = {}
        self._spool: IO[bytes] = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def files(self) -> set[str]:
        labels = self.labels.files if self.labels else set()
        return self.data.files() | labels | (self.clean.files() if self.clean else set())

    def collect(self, units: Iterable[Unit]) -> Summary:
        """Read everything once, and leave out what is bad."""
        utterances = frames = 0
        for chunk in self.data.chunks(units, self._load):
            self.units += [[self._loaders.pop(entry) for entry, _ in unit] for unit in chunk.units]
            utterances += sum(map(len, chunk.units))
            frames += sum(len(utterance.values) for unit in chunk.units for _, utterance in unit)
        return Summary(utterances, frames, failures=self.data.failures)

    def _load(self, entry: Entry) -> Utterance:
        utterance = self.data.load(entry)
        loaders = {}
        if self.labels:
            loaders["labels"] = self._keep(self.labels.of(entry, utterance))
        if self.clean:
            twin = look_up(self.clean.reader.by_key, entry.key)
            if twin is None:
                raise CorpusError(f"{entry}: its key is missing from {self.clean.name}")
            values = self.clean.load(twin).values
            if len(values) != len(utterance.values):
                raise CorpusError(
                    f"{entry}: it has {len(utterance.values)} frames, but {twin} has {len(values)}"
                )
            loaders["clean"] = self._loader(self.clean, twin, values)
        self._loaders[entry] = loaders | {"data": self._loader(self.data, entry, utterance.values)}
        return utterance

    def _loader(self, source: Source, entry: Entry, values: np.ndarray) -> Loader:
        if entry.path is None or source.extractor is not None:
            return self._keep(values)
        return lambda: source.load(entry).values

    def _keep(self, values: np.ndarray) -> Loader:
        try:
            offset = self._spool.seek(0, io.SEEK_END)
            self._spool.write(np.ascontiguousarray(values).data)
            self._spool.flush()
        except OSError as error:
            advice = "Set TMPDIR to a larger disk, or fit on part of the corpus."
            place = tempfile.gettempdir()
            raise OSError(
                error.errno, f"cannot keep features in {place}: {error.strerror}. {advice}"
            ) from None
        return partial(self._fetch, offset, values.dtype, values.shape)

    def _fetch(self, offset: int, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        self._spool.seek(offset)
        return read_array(self._spool, dtype, *shape)


@dataclass
class _Column:
    """The features, the labels or the twins, as the re-iterable that a layer's ``fit`` takes."""

    examples: _Examples
    name: str

    def __iter__(self) -> Iterator[np.ndarray]:
        examples = self.examples
        arrays = (join([loaders[self.name]() for loaders in unit]) for unit in examples.units)
        if self.name != "data":
            yield from arrays
            return
        examples.passes += 1
        with examples.data.progress_bar(sum(map(len, examples.units)), f"Pass {examples.passes}") as bar:
            for unit, array in zip(examples.units, arrays, strict=True):
                yield array
                bar.update(len(unit))
