"""Can HEQ go in front of a frozen Whisper?  Run ``python -m recipes.whisper``.

whisper-tiny transcribes digit strings in noise, behind nothing, fixed HEQ, or a blend that starts as the
identity and is trained alone. A trained gain and offset is the control: it shows what training gives without
HEQ. Training and tuning hear noise set A, and the test hears set B.

Whisper may write only digits. Left free it writes them in many styles and sometimes repeats itself without
end, and a trained layer could win by steering the style instead of by removing noise.
"""

import copy
from collections.abc import Sequence
from pathlib import Path

import click
import jiwer
import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn
from tqdm import tqdm
from transformers import WhisperForConditionalGeneration, WhisperProcessor

import torchheq
from recipes.measure import print_table
from recipes.noisy_speech.data import DIGITS, checksum, digit_strings
from recipes.noisy_speech.noise import SAMPLE_RATE, Utterance, load_noise
from recipes.noisy_speech.scores import CLEAN, Condition, Scores, gain
from recipes.noisy_speech.stages import DEFAULT_FOLDER, Arrays, stage

LEARNING_RATES = (0.004, 0.016)
SNRS = (10, 5, 0)
MAX_DIGITS = 16  # Test strings have at most 12.


class Blend(nn.Module):
    """Move each mel channel a learned share of the way to its equalized value. It starts as the identity."""

    def __init__(self, layer: nn.Module, num_mels: int) -> None:
        super().__init__()
        self.layer = layer
        self.share = nn.Parameter(torch.zeros(num_mels))

    def forward(self, features: Tensor) -> Tensor:
        return torch.lerp(features, self.layer(features), self.share)


class Affine(nn.Module):
    """A gain and an offset for each mel channel. It starts as the identity."""

    def __init__(self, num_mels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(num_mels))
        self.offset = nn.Parameter(torch.zeros(num_mels))

    def forward(self, features: Tensor) -> Tensor:
        return features * self.gain + self.offset


class DigitWhisper:
    """A frozen Whisper whose choices are the ten digits and the end of the text."""

    def __init__(self, name: str, device: str) -> None:
        self.processor = WhisperProcessor.from_pretrained(name)
        whisper = WhisperForConditionalGeneration.from_pretrained(name, dtype=torch.float32)
        self.model = whisper.model.eval().requires_grad_(False).to(device)
        self.device = device
        tokenizer = self.processor.tokenizer
        prompt = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
        self.prompt = tokenizer.convert_tokens_to_ids(prompt)
        self.choices = tokenizer.encode(" 0 1 2 3 4 5 6 7 8 9<|endoftext|>", add_special_tokens=False)
        self.projection = self.model.decoder.embed_tokens.weight[self.choices]

    def features(self, utterance: Utterance) -> tuple[Tensor, Tensor]:
        """Whisper's 30 s of log-mels as ``(time, feature)``, split into the utterance and the padding."""
        samples = signal.resample_poly(utterance.samples, 16000, SAMPLE_RATE)
        inputs = self.processor(samples, sampling_rate=16000, return_tensors="pt", return_attention_mask=True)
        frames, length = inputs.input_features[0].T.to(self.device), int(inputs.attention_mask.sum())
        return frames[:length], frames[length:]

    def loss(self, layer: nn.Module, utterance: Utterance) -> Tensor:
        """The cross-entropy of the transcript, for each token."""
        targets = [list(DIGITS).index(word) for word in utterance.words]
        tokens = torch.tensor([self.prompt + [self.choices[digit] for digit in targets]], device=self.device)
        decoded = self.model.decoder(tokens, encoder_hidden_states=self._encode(layer, utterance))
        logits = decoded.last_hidden_state[0, len(self.prompt) - 1 :] @ self.projection.T
        return nn.functional.cross_entropy(logits, torch.tensor([*targets, len(DIGITS)], device=self.device))

    @torch.no_grad()
    def transcribe(self, layer: nn.Module, utterance: Utterance) -> list[str]:
        """Decode greedily."""
        encoded, tokens, cache = self._encode(layer, utterance), self.prompt, None
        words: list[str] = []
        while len(words) < MAX_DIGITS:
            decoded = self.model.decoder(
                torch.tensor([tokens], device=self.device),
                encoder_hidden_states=encoded,
                cache=cache,
                use_cache=True,
            )
            choice = int((self.projection @ decoded.last_hidden_state[0, -1]).argmax())
            if choice == len(DIGITS):
                break
            words.append(list(DIGITS)[choice])
            tokens, cache = [self.choices[choice]], decoded.cache
        return words

    def _encode(self, layer: nn.Module, utterance: Utterance) -> Tensor:
        # The padding keeps Whisper's own value: zeros there would sound like loud noise.
        speech, padding = self.features(utterance)
        return self.model.encoder(torch.cat([layer(speech), padding]).T[None]).last_hidden_state


def train(whisper: DigitWhisper, layer: nn.Module, speech: Sequence[Utterance], learning_rate: float) -> None:
    """Take one Adam step for each utterance, with a learning rate that falls to 0."""
    optimizer = torch.optim.Adam(layer.parameters(), learning_rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(speech))
    for utterance in tqdm(speech, "training", leave=False, disable=None):
        optimizer.zero_grad()
        whisper.loss(layer, utterance).backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimizer.step()
        schedule.step()


def count_errors(whisper: DigitWhisper, layer: nn.Module, speech: Sequence[Utterance]) -> np.ndarray:
    """Each utterance's word errors."""
    counts = [
        jiwer.process_words(" ".join(utterance.words), " ".join(whisper.transcribe(layer, utterance)))
        for utterance in tqdm(speech, "testing", leave=False, disable=None)
    ]
    return np.array([count.substitutions + count.deletions + count.insertions for count in counts])


@click.command(help=__doc__)
@click.option("--model", default="openai/whisper-tiny", show_default=True, help="A multilingual Whisper.")
@click.option("--folder", type=Path, default=DEFAULT_FOLDER, show_default=True, help="Holds finished stages.")
@click.option("--device", default="cpu", show_default=True)
@click.option("--seed", default=0, show_default=True, help="Decides the training strings and their noise.")
@click.option("--limit", type=click.IntRange(1), help="Use only this many strings of each split.")
def main(model: str, folder: Path, device: str, seed: int, limit: int | None) -> None:
    whisper, noise = DigitWhisper(model, device), load_noise(folder)
    # Whisper pads everything to 30 s, so long strings cost no more than short ones.
    strings = list(digit_strings("train", folder=folder, seed=seed, num_digits=(15, 25)))
    clean = [strings[index] for index in np.random.default_rng(seed).permutation(len(strings))[:limit]]
    training = noise.multi_condition(clean, seed=seed)
    tuning = list(digit_strings("development", folder=folder, num_digits=(15, 25)))[:limit]
    tuning = noise.add(tuning, "development", "A", 5)
    test = list(digit_strings("test", folder=folder, num_digits=(8, 12)))[:limit]
    conditions = [CLEAN, *(Condition("B", snr) for snr in SNRS)]
    heard = [test, *(noise.add(test, "test", "B", snr) for snr in SNRS)]

    def tuned(name: str, start: nn.Module) -> nn.Module:
        def run(rate: float) -> Arrays:
            layer = copy.deepcopy(start)
            train(whisper, layer, training, rate)
            with torch.no_grad():
                loss = np.mean([whisper.loss(layer, utterance).item() for utterance in tuning])
            return {"loss": loss, **{key: value.cpu().numpy() for key, value in layer.state_dict().items()}}

        runs = []
        for rate in LEARNING_RATES:
            settings = [model, name, rate, checksum(training + tuning)]
            runs.append(stage(folder, "whisper-layer", settings, lambda rate=rate: run(rate)))  # type: ignore[misc]
            click.echo(f"{name}, learning rate {rate}: development loss {runs[-1]['loss']:.3f}", err=True)
        best = min(runs, key=lambda arrays: float(arrays["loss"]))
        start.load_state_dict({key: torch.from_numpy(best[key]) for key in start.state_dict()})
        return start

    def score(name: str, layer: nn.Module) -> Scores:
        def run() -> Arrays:
            return {"errors": np.stack([count_errors(whisper, layer, speech) for speech in heard])}

        state = [value.tolist() for value in layer.state_dict().values()]
        errors = stage(folder, "whisper-errors", [model, name, state, list(map(checksum, heard))], run)
        return Scores(conditions, errors["errors"], np.array([len(utterance.words) for utterance in test]))

    reference = [whisper.features(utterance)[0] for utterance in clean]
    num_mels = reference[0].shape[1]
    fixed = torchheq.SigmoidHEQ(num_mels, trainable=True).to(device).fit(reference)
    blend = Blend(copy.deepcopy(fixed), num_mels).to(device)
    layers = {
        "No layer": nn.Identity(),
        "Fixed HEQ": fixed,
        "Trained blend with HEQ": tuned("blend", blend),
        "Trained gain and offset": tuned("affine", Affine(num_mels).to(device)),
    }
    scores = {name: score(name, layer) for name, layer in layers.items()}

    rows = []
    for name, result in scores.items():
        rates = [f"{result.wer(snrs=[snr]):.1f}" for snr in (None, *SNRS)]
        rows.append([name, *rates, "" if name == "No layer" else str(gain(result, scores["No layer"]))])
    print_table(["Before Whisper", "Clean", *(f"{snr} dB" for snr in SNRS), "Fewer errors in noise, %"], rows)
    control = gain(scores["Trained blend with HEQ"], scores["Trained gain and offset"])
    click.echo(f"The blend against the gain and offset: {control}. Its mean share: {blend.share.mean():.2f}.")
    click.echo(
        f"{len(training)} training steps; {len(test)} test strings, {scores['No layer'].words.sum()} words."
    )


if __name__ == "__main__":
    main()
