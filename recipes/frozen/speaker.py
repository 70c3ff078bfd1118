"""Speaker verification with Resemblyzer's encoder, whose log-mels a `DomainHEQ` can change.

Speakers enrol with clean speech, and are probed in a condition. Every pair of different utterances is a trial.
"""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
import torchaudio
from torch import Tensor, nn

import torchheq
from recipes.frozen.speech import Utterance
from recipes.joint_training.librispeech.lists import SAMPLE_RATE

_NUM_MELS, _WINDOW = 40, 160
# Resemblyzer raises quieter audio to this. We also lower louder audio, since a domain's curves hold at one level.
_LEVEL = 10 ** (-30 / 20)


@torch.inference_mode()
def errors(
    enrolled: list[Utterance],
    probes: list[np.ndarray],
    method: str,
    field: list[np.ndarray] | None,
    training: list[np.ndarray],
) -> tuple[list[float], list[float]]:
    """Each probe's errors and their possible number, scaled so that their sums' ratio is the equal error rate."""
    match: Callable[[Tensor], Tensor] = nn.Identity()
    if field is not None:
        match = _fit(method, list(map(_log_mels, field)), list(map(_log_mels, training)))
    voices = torch.stack([_embed(_log_mels(item.samples)) for item in enrolled])
    scores = torch.stack([_embed(match(_log_mels(clip))) for clip in probes]) @ voices.T
    return equal_errors(scores.numpy(), np.array([item.speaker for item in enrolled]))


def equal_errors(scores: np.ndarray, speakers: np.ndarray) -> tuple[list[float], list[float]]:
    """Count each row's misses and false alarms at the threshold where their overall rates are equal."""
    impostors = speakers[:, None] != speakers
    targets = ~impostors & ~np.eye(len(speakers), dtype=bool)
    if not targets.any() or not impostors.any():
        raise ValueError("Verification needs two speakers, and two utterances of one. Lower --every.")
    thresholds = np.sort(scores[targets | impostors])
    misses, rejections = (
        np.searchsorted(np.sort(scores[kind]), thresholds) / kind.sum() for kind in (targets, impostors)
    )
    accepted = scores >= thresholds[np.abs(misses - (1 - rejections)).argmin()]
    weights = targets + impostors * targets.sum() / impostors.sum()
    return (weights * (accepted != targets)).sum(1).tolist(), weights.sum(1).tolist()


def _fit(method: str, field: list[Tensor], training: list[Tensor]) -> Callable[[Tensor], Tensor]:
    if method == "heq":
        return torchheq.DomainHEQ(_NUM_MELS).fit(field, reference=training)
    ours, theirs = torch.cat(field), torch.cat(training)
    if method == "shift":
        shift = theirs.quantile(0.9, 0) - ours.quantile(0.9, 0)
        return lambda features: features + shift
    return lambda features: (features - ours.mean(0)) / ours.std(0) * theirs.std(0) + theirs.mean(0)


def _log_mels(samples: np.ndarray) -> Tensor:
    waveform = torch.from_numpy(samples)
    return (_mels()(waveform * _LEVEL / waveform.std()).T + 1e-12).log()


@cache
def _mels() -> nn.Module:
    """librosa's mel spectrogram, which Resemblyzer uses."""
    return torchaudio.transforms.MelSpectrogram(
        SAMPLE_RATE,
        400,
        hop_length=160,
        n_mels=_NUM_MELS,
        pad_mode="constant",
        norm="slaney",
        mel_scale="slaney",
    )


def _embed(log_mels: Tensor) -> Tensor:
    """The mean of the embeddings of 1.6 s windows. The encoder takes the mel powers, and not their logs."""
    network = _network()
    windows = log_mels.exp().unfold(0, min(_WINDOW, len(log_mels)), _WINDOW // 2).mT
    embeddings = network["linear"](network["lstm"](windows)[0][:, -1]).relu()
    return nn.functional.normalize(nn.functional.normalize(embeddings).mean(0), dim=0)


@cache
def _network() -> nn.ModuleDict:
    """Only the weights are read, so the package's own dependencies are not needed."""
    if not (spec := find_spec("resemblyzer")) or not spec.origin:
        raise ValueError("The speaker encoder is missing. Run: pip install --no-deps resemblyzer")
    state = torch.load(Path(spec.origin).with_name("pretrained.pt"), "cpu", weights_only=True)["model_state"]
    network = nn.ModuleDict(
        {"lstm": nn.LSTM(_NUM_MELS, 256, 3, batch_first=True), "linear": nn.Linear(256, 256)}
    )
    network.load_state_dict({key: state[key] for key in network.state_dict()})
    return network
