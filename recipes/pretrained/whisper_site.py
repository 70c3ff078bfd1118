"""Fine-tune Whisper briefly on one site's speech, with and without a ``DomainHEQ`` that starts as its fit.

A site is one room, one noise and one small loudspeaker, as in ``recipes.frozen``. Both models take the same steps on
the same speech. Each gets the learning rate that suits it best at another site, with other speakers.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from rapidfuzz.distance import Levenshtein
from tqdm import tqdm

import torchheq
from recipes.frozen.recognizers import join_by_speaker
from recipes.frozen.speech import Acoustics, Utterance, other_speakers, read_corpus
from recipes.joint_training.librispeech.lists import SAMPLE_RATE
from recipes.pretrained import results
from recipes.pretrained.tables import WHISPER_LAYERS, WHISPER_RATES
from torchheq.integrations.transformers import attach

SOURCE = "openai/whisper-tiny"

# The layer's parameters are offsets and logs of slopes, which must move much further than Whisper's weights.
_LAYER_RATE_FACTOR = 100
_WINDOW_SECONDS = 30  # Whisper's cost is the same for any clip up to this length, so utterances are joined.
_TRAINING_EVERY = 4  # One training utterance in this many is read.
_TUNING_EVERY = 3  # The learning rates are compared on one development window in this many.
_MOST_TOKENS = 150  # More than 30 s of speech has. In noise Whisper may repeat itself without end.
_BATCH = 12


def run(data: Path, stored: Path, steps: int, seeds: int) -> None:
    """Store the development losses and each test speaker's word errors, unless ``stored`` has them."""
    whisper = Whisper(SOURCE)
    development, test = (Site(whisper, data, split, steps) for split in ("dev", "test"))

    def measure(split: str, name: str, settings: str, work: Callable[[], Any]) -> dict[str, Any]:
        path = results.path_of(stored, "site", split, name)
        results.measure_once(path, f"{SOURCE}, {steps} steps, {settings}", work)
        return results.read(path)

    def loss(layer: str, rate: float) -> float:
        return measure("dev", f"{layer} {rate}", "seed 0", partial(development.loss, layer, rate))["loss"]

    rates = {layer: min(WHISPER_RATES, key=partial(loss, layer)) for layer in WHISPER_LAYERS}
    for layer in WHISPER_LAYERS:
        measure("test", f"{layer} frozen", "frozen", partial(test.errors, layer, None, 0))
    for seed in range(seeds):
        for layer, rate in rates.items():
            measure("test", f"{layer} seed {seed}", f"rate {rate}", partial(test.errors, layer, rate, seed))


class Whisper:
    """The model as it was published, and what is done with copies of it."""

    def __init__(self, source: str) -> None:
        transformers.logging.set_verbosity_error()  # It would remark on its longest text at each call.
        self.processor = transformers.WhisperProcessor.from_pretrained(source)
        self.processor.tokenizer.set_prefix_tokens(language="en", task="transcribe")
        self.model = transformers.WhisperForConditionalGeneration.from_pretrained(source, dtype=torch.float32)

    def inputs(self, windows: Sequence[Utterance]) -> Any:
        audio = [window.samples for window in windows]
        return self.processor(
            audio, sampling_rate=SAMPLE_RATE, return_attention_mask=True, return_tensors="pt"
        )

    def log_mels(self, windows: Sequence[Utterance]) -> tuple[torch.Tensor, torch.Tensor]:
        inputs = self.inputs(windows)
        return inputs.input_features.mT, inputs.attention_mask.sum(1)

    def loss(self, model: Any, window: Utterance) -> torch.Tensor:
        tokens = self.processor.tokenizer(" " + window.text.lower(), return_tensors="pt").input_ids
        # The model puts the first token back when it shifts the labels.
        return model(**self.inputs([window]), labels=tokens[:, 1:]).loss

    def fine_tune(self, model: Any, windows: Sequence[Utterance], rate: float) -> None:
        """Take one Adam step for each window. The learning rate rises for a fifth of them, and then falls to 0."""
        encoder = model.get_encoder()
        encoder.embed_positions.requires_grad_(False)  # These are fixed sinusoids.
        in_layer = set(encoder.normalize.parameters()) if hasattr(encoder, "normalize") else set()
        groups = [
            {"params": [weight for weight in model.parameters() if weight not in in_layer], "lr": rate},
            {"params": list(in_layer), "lr": _LAYER_RATE_FACTOR * rate},
        ]
        optimizer = torch.optim.Adam(groups, fused=True)
        schedule = transformers.get_linear_schedule_with_warmup(optimizer, len(windows) // 5, len(windows))
        model.train()
        for window in tqdm(windows, "training", leave=False, disable=None):
            self.loss(model, window).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
        model.eval()

    @torch.inference_mode()
    def count_errors(self, model: Any, windows: Sequence[Utterance]) -> results.Errors:
        """Decode greedily. Whisper's text normalizer keeps a change of style from counting as fewer errors."""
        texts = []
        for start in tqdm(range(0, len(windows), _BATCH), "testing", leave=False, disable=None):
            inputs = self.inputs(windows[start : start + _BATCH])
            tokens = model.generate(**inputs, language="en", task="transcribe", max_new_tokens=_MOST_TOKENS)
            texts += self.processor.batch_decode(tokens, skip_special_tokens=True)
        normalize = self.processor.tokenizer.normalize
        said = [normalize(window.text).split() for window in windows]
        heard = [normalize(text).split() for text in texts]
        counts = {"total": list(map(len, said)), "errors": list(map(Levenshtein.distance, said, heard))}
        return results.by_speaker([window.speaker for window in windows], counts)


class Site:
    """The site of the split "dev" or "test". The speakers of that split are scored, and others are trained on."""

    def __init__(self, whisper: Whisper, data: Path, split: str, steps: int) -> None:
        self.whisper, self.data, self.split, self.steps = whisper, data, split, steps
        self.acoustics = Acoustics(data, split)

    def loss(self, layer: str, rate: float) -> dict[str, Any]:
        """The cross-entropy for each token after fine-tuning."""
        model = self._model(layer, rate, 0)
        with torch.inference_mode():
            losses = [self.whisper.loss(model, window).item() for window in self._scored[::_TUNING_EVERY]]
        return {"loss": round(float(np.mean(losses)), 4)}

    def errors(self, layer: str, rate: float | None, seed: int) -> dict[str, Any]:
        """Each speaker's word errors. With no ``rate``, the layer is fitted and nothing is trained."""
        return {"rate": rate, "site": self.whisper.count_errors(self._model(layer, rate, seed), self._scored)}

    def _model(self, layer: str, rate: float | None, seed: int) -> Any:
        if self.steps > len(self._training):
            raise ValueError(f"The training speech is enough for only {len(self._training)} steps.")
        order = np.random.default_rng(seed).permutation(len(self._training))[: self.steps]
        windows = self._heard([self._training[index] for index in order], seed + 1)
        model = copy.deepcopy(self.whisper.model)
        if layer == "DomainHEQ":
            # Whisper's own training speech is not public, so clean speech stands in for it.
            clean = _join(
                sorted(other_speakers(self.data, "librispeech", self.split), key=lambda u: u.speaker)
            )
            heq = torchheq.DomainHEQ(model.config.num_mel_bins, trainable=True)
            heq.fit([self.whisper.log_mels(windows)], reference=[self.whisper.log_mels(clean)])
            model = attach(model, heq)
        if rate is not None:
            self.whisper.fine_tune(model, windows, rate)
        return model

    @cached_property
    def _training(self) -> list[Utterance]:
        return _join(read_corpus(self.data, "librispeech", "train", _TRAINING_EVERY))

    @cached_property
    def _scored(self) -> list[Utterance]:
        return self._heard(_join(read_corpus(self.data, "librispeech", self.split)), 0)

    def _heard(self, windows: list[Utterance], seed: int) -> list[Utterance]:
        clips = self.acoustics.apply(windows, "site", seed)
        return [window._replace(samples=clip) for window, clip in zip(windows, clips, strict=True)]


def _join(utterances: list[Utterance]) -> list[Utterance]:
    if any(len(item.samples) > _WINDOW_SECONDS * SAMPLE_RATE for item in utterances):
        raise ValueError(
            f"Whisper would cut an utterance of over {_WINDOW_SECONDS} s. Take those out of the lists."
        )
    return list(join_by_speaker(utterances, _WINDOW_SECONDS))
