"""Training the network on clean speech and noise that is made for it."""

import math

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_
from torch.nn.utils.rnn import pad_sequence
from tqdm import trange

from torchheq.audio.log_mel import LogMel
from torchheq.audio.robust.network import Network, power_mean, shares
from torchheq.audio.robust.noise import Distorter

_BATCH_SIZE = 8
_NEIGHBOURS = 30  # A batch is drawn from this many segments to each side, in order of length.
_CLIP_PERIOD, _CLIP_FRAMES = 5, (20, 100)  # Every fifth batch holds clips of this many frames.
_FRAMES_PER_STEP = 80  # A small corpus gets fewer steps, so that it is not learned by heart.
_LEARNING_RATE = 3e-3
_WEIGHT_DECAY = 0.05
_WARM_UP = 50
_FLOOR = -6.0  # Nats under a band's mean power. What lies lower cannot be recovered from noise.


def train(
    segments: list[Tensor],
    extractor: LogMel,
    max_steps: int,
    seed: int,
    device: torch.device,
    progress: bool | None,
) -> tuple[Network, Tensor]:
    """Learn from log-mels on the CPU, each ``(time, mel)``. Return the network and the mean spectrum."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    segments = [segment - segment.logsumexp((0, 1)) + math.log(segment.numel()) for segment in segments]
    distorter = Distorter(extractor, torch.cat(segments), generator)
    segments.sort(key=len)

    network = Network(extractor.num_mels, trainable=True)
    for matrix in network.hidden_matrices:
        matrix.uniform_(-1, 1, generator=generator).mul_(matrix.shape[-1] ** -0.5)
    network.to(device)
    momenta = [torch.zeros_like(matrix) for matrix in network.hidden_matrices]
    others = [
        tensor for tensor in network.parameters() if all(tensor is not m for m in network.hidden_matrices)
    ]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY)

    num_steps = min(max_steps, sum(map(len, segments)) // _FRAMES_PER_STEP)
    hidden = None if progress is None else not progress
    for step in trange(num_steps, desc="Training", unit=" steps", disable=hidden, leave=bool(progress)):
        chosen = [segments[index] for index in _neighbours(len(segments), generator)]
        if step % _CLIP_PERIOD == 0:
            chosen = _clips(segments, sum(map(len, chosen)), generator)
        lengths = torch.tensor([len(segment) for segment in chosen])
        clean = distorter.vary_speaker(pad_sequence(chosen, batch_first=True))
        noisy = distorter.distort(clean, lengths) - distorter.spectrum

        with torch.enable_grad():
            lengths = lengths.to(device)
            _loss(network(noisy.to(device), lengths), clean.to(device), lengths).backward()
        clip_grad_norm_(network.parameters(), 1.0)
        rate = _LEARNING_RATE * min(1, (step + 1) / _WARM_UP, 1.5 * (1 - step / num_steps))
        adam.param_groups[0]["lr"] = rate
        adam.step()
        adam.zero_grad()
        for matrix, momentum in zip(network.hidden_matrices, momenta, strict=True):
            _muon_step(matrix, momentum, rate)
    return network, distorter.spectrum


def _neighbours(count: int, generator: torch.Generator) -> list[int]:
    """A batch of indices that lie close together. They are mirrored at the ends, so all are equally likely."""
    offsets = torch.randint(-_NEIGHBOURS, _NEIGHBOURS + 1, (_BATCH_SIZE,), generator=generator)
    indices = (torch.randint(count, (), generator=generator) + offsets) % (2 * count)
    return torch.minimum(indices, 2 * count - 1 - indices).tolist()


def _clips(segments: list[Tensor], num_frames: int, generator: torch.Generator) -> list[Tensor]:
    """Short stretches around loud frames, so that the network does not count on a pause."""
    size = int(torch.randint(*_CLIP_FRAMES, (), generator=generator))
    clips = []
    for index in torch.randint(len(segments), (1 + num_frames // size,), generator=generator).tolist():
        middle = int(segments[index].exp().sum(1).sqrt().multinomial(1, generator=generator))
        clips.append(segments[index][max(0, middle - size // 2) :][:size])
    return clips


def _loss(output: Tensor, clean: Tensor, lengths: Tensor) -> Tensor:
    """The mean square error, apart from each band's mean, which later stages remove."""
    mean = shares(lengths, clean)
    errors = output - (clean - power_mean(clean, mean)).logaddexp(clean.new_tensor(_FLOOR))
    variances = mean.mT @ (errors - mean.mT @ errors).square()
    return (variances.mean((1, 2)) * lengths).sum() / lengths.sum()


def _muon_step(matrix: Tensor, momentum: Tensor, rate: float) -> None:
    """Step along the orthogonalized momentum (Jordan and others, 2024), which learns more than Adam in a short run.

    torch's own Muon works in bfloat16, which is slow on many CPUs, and takes no stack of matrices.
    """
    gradient, matrix.grad = matrix.grad, None
    assert gradient is not None
    update = gradient.lerp(momentum.lerp_(gradient, 0.1), 0.9)
    update /= torch.linalg.matrix_norm(update, keepdim=True) + 1e-9
    for _ in range(5):  # Newton-Schulz steps that take every singular value to about 1.
        gram = update @ update.mT
        update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
    matrix.mul_(1 - rate * _WEIGHT_DECAY).sub_(update, alpha=0.2 * rate * max(matrix.shape[-2:]) ** 0.5)
