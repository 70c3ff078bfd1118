"""One pass over an input, in bounded memory: what a layer does to it, and what CMVN would."""

import heapq
import zlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import torch

from torchheq.audio.curves import output_references
from torchheq.audio.steps import call_with_weights, flatten, only_deltas, utterance_cmvn
from torchheq.corpus.formats import Entry, Summary, Utterance, read_array, refuse_nan
from torchheq.corpus.jobs import Pipeline, explaining_full_temporary_folder
from torchheq.corpus.report.mismatch import Sample
from torchheq.corpus.report.page import Findings, Outlier
from torchheq.corpus.report.references import (
    CURVE_CDF_VALUES,
    finite,
    input_reference,
    quantiles,
    scale,
)

_SAMPLE_VALUES = 2**22
_MIN_SAMPLE = 4000  # Frames, however wide they are.
_NUM_OUTLIERS = 20
_CDF_VALUES = (np.arange(10) + 0.5) / 10  # at which an utterance is compared with the reference


class Survey:
    """Keeps exact counts, a sample of the frames, and in ``spool`` ten quantiles of each utterance.

    Each row of the last two holds three views side by side: untreated, after CMVN and after the layer.
    ``load`` takes the place of the source's own ``load_unchecked``.
    """

    def __init__(
        self, pipeline: Pipeline, spool: IO[bytes], load: Callable[[Entry], Utterance] | None = None
    ) -> None:
        self.pipeline, self.front, self.source, self.spool = pipeline, pipeline.front, pipeline.source, spool
        self.steps = flatten(self.front.layers)
        self.deltas = only_deltas(self.steps)
        self.width = self._untreated(np.zeros((1, self.source.num_features), np.float32)).shape[1]
        self.edges = [self.width, self.width + self.deltas._output_size(self.width)]
        self.before: dict[Entry, np.ndarray] = {}  # of the utterances that are on their way
        self.keys: list[str] = []
        self.lengths: list[int] = []
        self.faults = {name: np.zeros(self.width, int) for name in ("NaN", "infinite", "constant")}
        self.low, self.high = np.full(self.width, np.inf), np.full(self.width, -np.inf)
        self.frames = np.empty((0, self.edges[1]), np.float32)
        self.draws, self.groups = np.empty(0), np.empty(0, np.int64)
        self.random = np.random.default_rng(0)
        for loaded in pipeline.features(self.source.units(), load or self.source.load_unchecked):
            self._add(pipeline.equalize(self.source.sift(loaded, self._inspect)))

    def _inspect(self, entry: Entry, utterance: Utterance) -> None:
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

    def _after_cmvn(self, unit: list[tuple[Entry, Utterance]]) -> list[np.ndarray]:
        """CMVN in the place of the layer, with the same deltas, speakers and voice activity."""
        parts = [self.deltas(torch.tensor(self.before[entry])) for entry, _ in unit]
        joined, sizes = torch.cat(parts)[None], list(map(len, parts))
        if voice := self.pipeline.voice:
            weights = torch.tensor(np.concatenate([voice.of(*pair) for pair in unit]))[None]
            output = call_with_weights(utterance_cmvn(), joined, torch.tensor([sum(sizes)]), weights)
        else:
            output = utterance_cmvn()(joined)
        return [part.numpy() for part in output[0].split(sizes)]

    def _add(self, units: list[list[tuple[Entry, Utterance]]]) -> None:
        """Take the output for some utterances that have been inspected."""
        rows, groups = [], [self.groups]
        for unit in units:
            for (entry, after), baseline in zip(unit, self._after_cmvn(unit), strict=True):
                rows.append(np.hstack([self.before[entry], baseline, after.values]).astype(np.float32))
                groups.append(np.full(len(baseline), zlib.crc32(ascii(entry.key).encode())))
                self.keys.append(entry.key)
                self.lengths.append(len(baseline))
        with explaining_full_temporary_folder():
            self.spool.writelines(quantiles(values, _CDF_VALUES).tobytes() for values in rows)
            self.spool.flush()
        self.before.clear()
        if not rows:
            return
        # The frames with the smallest random numbers so far are a uniform sample of all of them.
        frames = np.concatenate([self.frames.reshape(-1, rows[0].shape[1]), *rows])
        draws = np.concatenate([self.draws, self.random.random(len(frames) - len(self.draws))])
        size = min(len(frames), max(_SAMPLE_VALUES // frames.shape[1], _MIN_SAMPLE))
        kept = np.argpartition(draws, size - 1)[:size]
        self.frames, self.draws, self.groups = frames[kept], draws[kept], np.concatenate(groups)[kept]

    @property
    def summary(self) -> Summary:
        return Summary(len(self.keys), sum(self.lengths), failures=self.source.failures)

    def sample(self) -> Sample:
        views = np.split(self.frames, self.edges, axis=1)
        gaps = np.zeros(len(views))
        if self.keys:
            measures = [_distance_from(quantiles(view, CURVE_CDF_VALUES)) for view in map(finite, views)]
            for parts in self._quantiles():
                gaps += [measure(part).mean() for measure, part in zip(measures, parts, strict=True)]
        return Sample(self.source.name, self.summary, views, self.groups, gaps / max(1, len(self.keys)))

    def findings(self) -> Findings:
        front, sample = self.front, self.sample()
        parts = (
            ["The method's own features, untreated"]
            if front._is_sealed
            else [front.enhancer, front.extractor]
        )
        findings = Findings(
            samples=[sample],
            layer=str(front if front._is_sealed else front._layer),
            front_end=" then ".join(str(part) for part in parts if part),
            faults=self._faults(sample.views[0]),
        )
        if self.keys:
            findings.input_reference, findings.input_meaning = input_reference(self.steps, sample.views[0])
            findings.output_reference, findings.class_curves = output_references(
                self.steps, self.width, CURVE_CDF_VALUES
            )
            findings.outliers = heapq.nlargest(_NUM_OUTLIERS, self._outliers(findings))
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

    def _quantiles(self) -> Iterator[list[np.ndarray]]:
        """Each utterance's quantiles in each view."""
        self.spool.seek(0)
        for _ in self.keys:
            values = read_array(self.spool, np.float32, len(_CDF_VALUES), self.frames.shape[1])
            yield np.split(values, self.edges, axis=1)

    def _outliers(self, findings: Findings) -> Iterator[Outlier]:
        before, reference = _distance_from(findings.input_reference), findings.output_reference
        after = None if reference is None else _distance_from(reference)
        for key, length, (given, _, output) in zip(self.keys, self.lengths, self._quantiles(), strict=True):
            gaps, left = before(given), None
            if after and reference is not None:
                left = float(after(output[:, : reference.shape[1]]).mean())
            yield Outlier(float(gaps.mean()), key, length, int(gaps.argmax()), left)


def _distance_from(reference: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from an utterance's quantiles to each feature's mean gap, in standard deviations."""
    rows, spread = reference[(_CDF_VALUES * len(reference)).astype(int)], scale(reference)
    return lambda q: (np.nan_to_num(np.abs(q - rows).mean(axis=0), posinf=1e30) / spread).clip(max=100)
