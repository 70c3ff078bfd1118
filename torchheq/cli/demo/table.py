"""The demo's two tables, and what they mean."""

from torchheq.cli.demo.experiment import CLEAN, MICROPHONE, NOISY, Result, Results
from torchheq.cli.demo.methods import BASELINE
from torchheq.cli.demo.scoring import Tally, difference, percent
from torchheq.cli.demo.speech import Speech

_FROZEN_BASELINE = "Mean and variance"
_WORD_ERRORS = """\
Each condition is scored on {words:,} words, by speakers who are in the training half too. Brackets hold a 95%
interval over the test clips. Another --seed splits the clips anew, and can move a figure further than that.
This small recognizer is easily upset by noise, and a more tolerant one gains less from HEQ."""
_CONFUSION = """\
These are not word errors, since {obstacle}.
Confusion is how often noise moves a frame to another class of sound: 0 is never, and 100 is chance.
For word errors, give a Kaldi data directory or a manifest of digits or commands."""


def tabulate(results: Results, speech: Speech) -> str:
    """Lay out each method's errors in each condition, and then those of the frozen recognizer."""
    measure = "Word errors" if speech.transcripts else "Confusion"
    width = max(map(len, [*results.retrained, *results.frozen]))

    def row(name: str, cells: list[str], last: str) -> str:
        return f"{name:{width}}{''.join(cells)}  {last if speech.transcripts else ''}".rstrip()

    def retrained_row(name: str, result: Result) -> str:
        errors = [percent(result.tallies[condition]) for condition in (CLEAN, MICROPHONE, *NOISY)]
        cells = [f"{value:7.1f}" for value in (*errors, percent(result.in_noise))]
        return row(
            name, cells, _against(result.in_noise, results.retrained[BASELINE].in_noise) * (name != BASELINE)
        )

    def frozen_row(name: str, result: Result) -> str:
        tally, baseline = result.tallies[MICROPHONE], results.frozen[_FROZEN_BASELINE].tallies[MICROPHONE]
        return row(name, [f"{percent(tally):7.1f}"], _against(tally, baseline) * (name != _FROZEN_BASELINE))

    lines = [
        f"{measure} in percent, of a recognizer that was trained on clean speech with each method.",
        "It is tested behind a poor microphone (Mic), and in pink noise at four SNRs. Noise is the mean of those.\n",
        row("", [f"{title:>7}" for title in (CLEAN, "Mic", *NOISY, "Noise")], f"Difference from {BASELINE}"),
        *(retrained_row(name, result) for name, result in results.retrained.items()),
        f"\n{measure} behind that microphone when the recognizer of the first row stays frozen. Each method",
        "is fitted on other clips from the microphone, with no transcripts.\n",
        row("", [f"{'Mic':>7}"], f"Difference from {_FROZEN_BASELINE.lower()}"),
        *(frozen_row(name, result) for name, result in results.frozen.items()),
        "",
        _WORD_ERRORS.format(words=sum(map(len, speech.transcripts)))
        if speech.transcripts
        else _CONFUSION.format(obstacle=speech.obstacle),
    ]
    return "\n".join(lines)


def _against(ours: Tally, theirs: Tally) -> str:
    return "{:+5.1f} ({:+.1f} to {:+.1f})".format(*difference(ours, theirs))
