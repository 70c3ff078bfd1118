"""Running a layer over utterances of many lengths: batches under a frame budget, and pooled speakers."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from copy import deepcopy
from dataclasses import replace
from itertools import chain, groupby
from typing import Any

import numpy as np
import torch

from torchheq._model_file import read_model
from torchheq.audio.robust.front_end import RobustFrontEnd
from torchheq.corpus.formats import CorpusError, Entry, FilePath, Utterance, with_values
from torchheq.corpus.jobs.processes import is_out_of_memory, restoring_threads, use_one_thread
from torchheq.corpus.jobs.source import Chunk, Options, Source, build
from torchheq.layers.base import FeatureLayer
from torchheq.layers.sequential import Sequential

# These work along time and not on a distribution, so joining a speaker's utterances would only blur their ends.
_NEVER_POOLED = ("ARMA", "Deltas", "VTS")

Layer = FeatureLayer | RobustFrontEnd | type[RobustFrontEnd] | Callable[[int], FeatureLayer]
Result = np.ndarray | str  # an utterance's values, or why it has none


def cut_batches(lengths: list[int], budget: int) -> Iterator[list[int]]:
    """Group indices, longest first, so that no padded batch of several exceeds ``budget`` frames."""
    order = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    start = 0
    while start < len(order):
        count = max(1, budget // lengths[order[start]])
        yield order[start : start + count]
        start += count


def open_input(
    layer: Any, name: FilePath, options: Options, exclude: str | None = None, *, allow_audio: bool = True
) -> tuple[FeatureLayer, Source]:
    """Open the input, and make the layer that is to run on its features."""
    if _is_robust(layer):
        source = Source(name, options, exclude=exclude, robust=layer)
        return source.robust._chain, source
    source = Source(name, options, getattr(layer, "num_features", None), exclude, allow_audio=allow_audio)
    return _check_layer(build(layer, source.num_features)), source


def _is_robust(layer: Any) -> bool:
    return isinstance(layer, RobustFrontEnd) or getattr(layer, "func", layer) is RobustFrontEnd


def _check_layer(layer: Any, name: str = "layer") -> FeatureLayer:
    """Refuse the other things that a model file or a caller may hand over."""
    if _is_robust(layer):
        raise ValueError("pass a RobustFrontEnd or that class, and not a function that makes one")
    if not isinstance(layer, FeatureLayer):
        raise ValueError(f"{name} is a {type(layer).__name__}, which does not transform features")
    return layer


def flatten(layer: FeatureLayer) -> list[FeatureLayer]:
    """The steps of a chain, or the layer alone."""
    return [step for part in layer for step in flatten(part)] if isinstance(layer, Sequential) else [layer]


class Equalizer:
    """A fitted layer and the input that it is to transform.

    Args:
        layer: A layer, a model file, or a function that makes a layer for a number of features.
        name: The input.
        options: The job's options. A model file's front end stands in for a missing ``extractor``.
        exclude: A folder to leave out of the search.
    """

    def __init__(self, layer: Any, name: FilePath, options: Options, exclude: str | None = None) -> None:
        self.files = [] if callable(layer) else [layer]
        if self.files:
            model = read_model(layer)
            is_robust = _is_robust(model.layer)
            layer = model.layer if is_robust else _check_layer(model.layer, str(layer))
            if (model.extractor or is_robust) and (options.extractor or options.sample_rate):
                raise ValueError(f"{self.files[0]} has its own front end, so another cannot be chosen")
            options = replace(
                options,
                extractor=model.extractor or options.extractor,
                enhancer=options.enhancer or model.enhancer,
                prefer=options.prefer
                or ("audio" if model.extractor or options.extractor or is_robust else "features"),
            )
        needed = getattr(layer, "num_features", None)
        lacks_front_end = options.extractor is None and bool(needed or self.files)
        layer = deepcopy(layer) if _is_robust(layer) else layer  # It is about to move to the device.
        layer, source = open_input(layer, name, options, exclude, allow_audio=not lacks_front_end)
        self.layer, self.source = deepcopy(layer).to(source.device).eval(), source
        if not self.layer.is_fitted:
            unfitted = source.robust or next(step for step in flatten(self.layer) if not step.is_fitted)
            raise ValueError(
                f"{type(unfitted).__name__} must be fitted first. "
                "Run `torchheq fit --method ... INPUT MODEL`, and pass that file with --model."
            )
        self.budget = source.batch_frames
        self._stages = [
            (pooled, list(steps))
            for pooled, steps in groupby(
                flatten(self.layer),
                lambda step: source.is_pooled and type(step).__name__ not in _NEVER_POOLED,
            )
        ]
        # A chain learns that it has the wrong number of features only by running.
        self._forward(flatten(self.layer), [np.zeros((2, source.num_features), np.float32)])

    def transform(
        self, chunks: Generator[Chunk, None, None]
    ) -> Iterator[tuple[Chunk, list[tuple[Entry, Utterance]]]]:
        """Pair each chunk with its utterances' new values, in order. Those that fail are reported."""
        with (
            restoring_threads(),
            ThreadPoolExecutor(self.source.num_workers, initializer=use_one_thread) as pool,
            closing(chunks),
        ):
            yield from ((chunk, results) for chunk in chunks if (results := self._transform(chunk, pool)))

    def _transform(self, chunk: Chunk, pool: Executor) -> list[tuple[Entry, Utterance]]:
        units: list[list[tuple[Entry, Utterance]]] = chunk.units
        for pooled, steps in self._stages:
            units = units if pooled else [[pair] for unit in units for pair in unit]
            inputs = [join([utterance.values for _, utterance in unit]) for unit in units]
            changed = {}
            for unit, result in zip(units, self._run(steps, inputs, pool), strict=True):
                start = 0
                for entry, utterance in unit:
                    if isinstance(result, str):
                        self.source.fail(entry, CorpusError(f"{entry}: {result}"))
                        continue
                    values = result[start : (start := start + len(utterance.values))]
                    changed[entry] = with_values(utterance, values)
            regrouped = ([(e, changed[e]) for e, _ in unit if e in changed] for unit in chunk.units)
            units = [unit for unit in regrouped if unit]
        return [pair for unit in units for pair in unit]

    def _run(self, steps: list[FeatureLayer], inputs: list[np.ndarray], pool: Executor) -> list[Result]:
        batches = list(cut_batches([len(values) for values in inputs], self.budget))
        # A lone batch stays in this thread, where torch may spread it over the cores itself.
        spread = pool.map if min(len(batches), self.source.num_workers) > 1 else map
        outputs = spread(lambda batch: self._attempt(steps, [inputs[index] for index in batch]), batches)
        results = dict(zip(chain(*batches), chain(*outputs), strict=True))
        return [results[index] for index in range(len(inputs))]

    def _attempt(self, steps: list[FeatureLayer], inputs: list[np.ndarray]) -> list[Result]:
        """Run a batch. If it fails, run its halves, once the error has let go of the device's memory."""
        frames, half = len(inputs[0]), len(inputs) // 2
        try:
            return self._forward(steps, inputs)
        except (RuntimeError, MemoryError, ValueError) as error:
            if is_out_of_memory(error):
                reason = f"{frames:,} frames do not fit in the memory of {self.source.device}"
                self.budget = min(self.budget, half * frames or self.budget)
            elif isinstance(error, ValueError | torch.linalg.LinAlgError):
                reason = f"the layer failed: {error}"
            else:
                raise
        return self._attempt(steps, inputs[:half]) + self._attempt(steps, inputs[half:]) if half else [reason]

    def _forward(self, steps: list[FeatureLayer], inputs: list[np.ndarray]) -> list[Result]:
        counts = [len(values) for values in inputs]
        padded = np.empty((len(inputs), max(counts), inputs[0].shape[1]), inputs[0].dtype)
        for row, values in zip(padded, inputs, strict=True):
            row[: len(values)] = values
            row[len(values) :] = 0
        with torch.no_grad():
            batch, lengths = torch.from_numpy(padded).to(self.source.device), torch.tensor(counts)
            for step in steps:
                batch = step(batch, lengths)
        results = (row[:count] for row, count in zip(batch.cpu().numpy(), counts, strict=True))
        return [values if np.isfinite(values).all() else "its result is not finite" for values in results]


def join(arrays: list[np.ndarray]) -> np.ndarray:
    """Concatenate along time, without copying a lone array."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
