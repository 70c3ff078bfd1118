"""Measuring what a layer does to a corpus, for ``torchheq report``."""

import heapq
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import torch

from torchheq._files import atomic_write
from torchheq.corpus.formats import Entry, FilePath, Summary, Utterance, read_array, refuse_nan
from torchheq.corpus.jobs import (
    Guard,
    Model,
    Options,
    Pipeline,
    check_folder_is_writable,
    flatten,
    open_fitted,
)
from torchheq.corpus.report.page import CURVE_CDF_VALUES, Findings, Outlier, render
from torchheq.layers.attribute import AttributeHEQ
from torchheq.layers.base import FeatureLayer
from torchheq.layers.class_heq import ClassHEQ
from torchheq.layers.deltas import Deltas
from torchheq.layers.reference import ReferenceHEQ

_SAMPLE_VALUES = 2**22
_NUM_OUTLIERS = 20
_CDF_VALUES = (np.arange(10) + 0.5) / 10  # at which an utterance is compared with the reference


def report(
    layer: Model | FilePath,
    source: FilePath,
    page: FilePath,
    **options: Any,
) -> Summary:
    """Write one self-contained HTML page on what a layer does to ``source``, as ``torchheq report`` does.

    Args:
        layer: A fitted :class:`FrontEnd` or layer, a model file, or a function that makes a layer for a
            number of features.
        source: Any input that :func:`read` takes.
        page: The file to write.
        **options: As for :func:`apply`.

    Returns:
        The counts, and the utterances that were skipped, which the page lists too.
    """
    settings = Options(**options)
    pipeline = open_fitted(layer, source, settings)
    Guard(pipeline.files(), settings.overwrite).check(page)
    check_folder_is_writable(page)
    data = pipeline.source
    with tempfile.TemporaryFile() as spool:
        survey = _Survey(pipeline, spool)
        for loaded in pipeline.features(data.units(), data.load_unchecked):
            results = pipeline.equalize(data.sift(loaded, survey.inspect))
            survey.add([(entry, after.values) for unit in results for entry, after in unit])
        findings = survey.conclude()
    with atomic_write(page) as file:
        file.write(render(findings).encode())
    return findings.summary


class _Survey:
    """One pass, in bounded memory: exact counts, a sample of the frames, and ten quantiles an utterance."""

    def __init__(self, pipeline: Pipeline, spool: IO[bytes]) -> None:
        self.pipeline, self.front, self.source, self.spool = pipeline, pipeline.front, pipeline.source, spool
        self.width = self._untreated(np.zeros((1, self.source.num_features), np.float32)).shape[1]
        self.before: dict[Entry, np.ndarray] = {}  # of the utterances that are on their way
        self.keys: list[str] = []
        self.lengths: list[int] = []
        self.faults = {name: np.zeros(self.width, int) for name in ("NaN", "infinite", "constant")}
        self.low, self.high = np.full(self.width, np.inf), np.full(self.width, -np.inf)
        self.sample = np.empty((0, self.width), np.float32)  # each frame before, and beside it after
        self.draws = np.empty(0)
        self.random = np.random.default_rng(0)

    def inspect(self, entry: Entry, utterance: Utterance) -> None:
        """Count the faults of an utterance's features, and raise if they hold NaN."""
        values = self.before[entry] = self._untreated(utterance.values)
        low, high = values.min(axis=0), values.max(axis=0)
        self.faults["NaN"] += np.isnan(low)
        self.faults["infinite"] += np.isinf(low) | np.isinf(high)
        self.faults["constant"] += (low == high) & (len(values) > 1)
        self.low, self.high = np.fmin(self.low, low), np.fmax(self.high, high)
        refuse_nan(entry, utterance)

    def _untreated(self, values: np.ndarray) -> np.ndarray:
        return self.front._untreated(torch.tensor(values, device=self.pipeline.device)).cpu().numpy()

    def add(self, results: list[tuple[Entry, np.ndarray]]) -> None:
        """Take the output for some utterances that have been inspected."""
        pairs = [np.hstack([self.before[entry], after]) for entry, after in results]
        self.before.clear()
        if not pairs:
            return
        for (entry, _), pair in zip(results, pairs, strict=True):
            self.keys.append(entry.key)
            self.lengths.append(len(pair))
            self.spool.write(_quantiles(pair, _CDF_VALUES).tobytes())
        # The frames with the smallest random numbers so far are a uniform sample of all of them.
        frames = np.concatenate([self.sample.reshape(-1, pairs[0].shape[1]), *pairs])
        draws = np.concatenate([self.draws, self.random.random(len(frames) - len(self.draws))])
        size = min(len(frames), max(_SAMPLE_VALUES // frames.shape[1], 500))
        kept = np.argpartition(draws, size - 1)[:size]
        self.sample, self.draws = frames[kept], draws[kept]

    def conclude(self) -> Findings:
        source, front = self.source, self.front
        before, after = self.sample[:, : self.width], self.sample[:, self.width :]
        parts = (
            ["The model's own features, untreated"] if front._is_sealed else [front.enhancer, front.extractor]
        )
        findings = Findings(
            source=source.name,
            layer=str(front if front._is_sealed else front._layer),
            front_end=" then ".join(str(part) for part in parts if part),
            summary=Summary(len(self.keys), sum(self.lengths), failures=source.failures),
            before=before,
            after=after,
            faults=self._faults(before),
        )
        if self.keys:
            steps = flatten(front.layers)
            findings.input_reference, findings.input_meaning = _input_reference(steps, before)
            while steps and isinstance(steps[-1], Deltas):  # they leave the static features as they are
                steps.pop()
            if steps and (reference := _reference_of(steps[-1])):
                width = reference.num_features or _size_after(steps, self.width)
                findings.output_reference = _curve(reference, width)
                findings.class_curves = _class_curves(getattr(steps[-1], "base", steps[-1]))
            findings.outliers = heapq.nlargest(_NUM_OUTLIERS, self._distances(findings))
        return findings

    def _faults(self, sample: np.ndarray) -> list[tuple[int, str]]:
        found = []
        for feature, column in enumerate(sample.T):
            always = self.low[feature] == self.high[feature]
            if always:
                found.append((feature, f"constant: always {self.low[feature]:.6g}"))
            for fault, counts in self.faults.items():
                if (count := counts[feature]) and not (always and fault == "constant"):
                    found.append((feature, f"{fault} in {count:,} utterance{'s' * int(count > 1)}"))
            values, repeats = np.unique(column, return_counts=True)
            if not always and len(column) >= 100 and repeats.max() > len(column) / 4:
                share, value = repeats.max() / len(column), values[repeats.argmax()]
                found.append((feature, f"tied: {share:.0%} of the frames are {value:.6g}"))
        return found

    def _distances(self, findings: Findings) -> Iterator[Outlier]:
        self.spool.seek(0)
        rows = (_CDF_VALUES * len(CURVE_CDF_VALUES)).astype(int)

        def measure(reference: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            spread = reference.std(axis=0)
            spread[spread <= 1e-6 * np.abs(reference).max(axis=0)] = np.inf  # a constant has no scale
            return lambda q: np.nan_to_num(np.abs(q - reference[rows]).mean(axis=0), posinf=1e30) / spread

        before, reference = measure(findings.input_reference), findings.output_reference
        after = None if reference is None else measure(reference)
        for key, length in zip(self.keys, self.lengths, strict=True):
            quantiles = read_array(self.spool, np.float32, len(_CDF_VALUES), self.sample.shape[1])
            gaps = before(quantiles[:, : self.width]).clip(max=100)
            left = None
            if after and reference is not None:
                left = float(after(quantiles[:, self.width :][:, : reference.shape[1]]).mean())
            yield Outlier(float(gaps.mean()), key, length, int(gaps.argmax()), left)


def _quantiles(values: np.ndarray, cdf_values: np.ndarray) -> np.ndarray:
    return np.sort(values.T)[:, (cdf_values * len(values)).astype(int)].T


def _size_after(steps: list[FeatureLayer], size: int) -> int:
    for step in steps:
        size = step._output_size(size)
    return size


def _reference_of(layer: torch.nn.Module) -> ReferenceHEQ | None:
    """The layer's one curve, or the global one that it refines."""
    if isinstance(layer, ReferenceHEQ):
        return layer
    inner = (getattr(layer, name, None) for name in ("base", "global_heq"))
    return next((_reference_of(part) for part in inner if isinstance(part, torch.nn.Module)), None)


def _curve(reference: ReferenceHEQ, width: int) -> np.ndarray:
    device = next((tensor.device for tensor in reference.state_dict().values()), None)
    cdf_values = torch.tensor(CURVE_CDF_VALUES, dtype=torch.float32, device=device)[:, None].repeat(1, width)
    with torch.no_grad():
        return reference._curve(cdf_values).cpu().double().numpy()


def _class_curves(layer: object) -> list[np.ndarray]:
    """The curve of each class, if the layer has classes, in the form of :func:`_curve`."""
    if isinstance(layer, AttributeHEQ):
        basis = layer._basis(torch.tensor(CURVE_CDF_VALUES)[None, :, None])[0, :, 0]
        return list((basis @ layer.coefficients.detach().cpu().double().mT).numpy())
    if isinstance(layer, ClassHEQ):
        tables = torch.stack([layer.levels, layer.values], 2).cpu().numpy()
        return [np.stack([np.interp(CURVE_CDF_VALUES, *pair) for pair in table], 1) for table in tables]
    return []


def _input_reference(steps: list[FeatureLayer], sample: np.ndarray) -> tuple[np.ndarray, str]:
    """The quantiles with which the input is compared, in its own units, and what they are."""
    finite = np.ma.masked_invalid(sample.astype(np.float64))
    reference = _reference_of(steps[0]) if steps else None
    if reference is None:
        filled = np.where(np.isfinite(sample), sample, np.ma.median(finite, axis=0).filled(0))
        return _quantiles(filled, CURVE_CDF_VALUES), "the distribution of this whole input"
    curve = _curve(reference, sample.shape[1])
    if reference.num_features:
        return curve, "the model's reference"
    scaled = finite.mean(axis=0).filled(0) + finite.std(axis=0).filled(0) * curve
    return scaled, "a normal distribution with the mean and spread of this whole input"
