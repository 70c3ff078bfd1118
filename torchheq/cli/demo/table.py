"""The demo's table, and what it means."""

from statistics import fmean

from torchheq.cli.demo.experiment import NOISY, SNRS, Result
from torchheq.cli.demo.speech import Speech

_WORD_ERRORS = """\
For each row, a small HMM was trained on clean speech, and its word penalty tuned in such noise.
Each cell is of {words:,} words by the same speakers, so a few points mean little."""
_CONFUSION = """\
These are not word errors, since {obstacle}.
Confusion is how often noise moves a frame to another class of sound: 0 is never, and 100 is chance.
For word errors, give a Kaldi data directory or a manifest of digits or commands."""


def tabulate(results: list[Result], speech: Speech) -> str:
    """Lay out each method's errors at each SNR."""
    title = "Word errors, %" if speech.transcripts else "Confusion, %"
    headings = ["Clean", *(f"{snr} dB" for snr in NOISY), "In noise"]
    lines = [f"{title:20}" + "".join(f"{heading:>10}" for heading in headings)]
    for result in results:
        errors = [result.errors[snr] for snr in SNRS]
        lines.append(f"{result.method:20}" + "".join(f"{n:10.1f}" for n in [*errors, fmean(errors[1:])]))
    if speech.transcripts:
        legend = _WORD_ERRORS.format(words=sum(map(len, speech.transcripts[len(speech.clips) // 2 :])))
    else:
        legend = _CONFUSION.format(obstacle=speech.obstacle)
    return "\n".join([*lines, "", legend])
