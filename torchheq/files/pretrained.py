"""The front ends whose weights come with the package. The command line reads their names without loading torch."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchheq.audio.robust.front_end import RobustFrontEnd

NAMES = ("robust", "robust-mels", "robust-live")
_FOLDER = Path(__file__).parents[1] / "weights"


def pretrained(name: str, *, sample_rate: int = 16000, resample: bool = False) -> "RobustFrontEnd":
    """Return a front end that is ready to use, on the CPU and in evaluation mode.

    Nothing is downloaded. Train the recognizer on its output: see ``docs/pretrained.md``. Its network is frozen
    until ``requires_grad_()``, and ``fit`` fine-tunes these weights.

    Args:
        name: ``"robust"`` gives 39 normalized cepstra, and ``"robust-mels"`` 80 normalized log-mels.
            ``"robust-live"`` gives 39 cepstra, and can also ``stream``, with a delay of 95 ms.
        sample_rate: The rate of your audio. The weights are for 16 kHz, and any other rate is refused unless you pass
            ``resample=True``. A tensor does not say its rate, so always pass yours.
        resample: Put a :class:`Resample` in front. It streams too, and adds a few milliseconds of delay.

    Example:
        >>> features, lengths = pretrained("robust-mels")(0.1 * torch.randn(2, 16000), [16000, 8000])
        >>> features.shape, lengths
        (torch.Size([2, 98, 80]), tensor([98, 48]))
    """
    if name not in NAMES:
        raise ValueError(
            f"There is no pretrained front end {name!r}. Choose {', '.join(map(repr, NAMES))}, or open a model "
            "file with torchheq.load."
        )
    if sample_rate != 16000 and not resample:
        raise ValueError(
            f"{name!r} is for 16000 Hz, not {sample_rate!r}. Resample the audio by passing resample=True, or "
            "fit a RobustFrontEnd for that rate."
        )
    from torchheq.files.model_file import load

    front = load(_FOLDER / f"{name}.safetensors")
    if sample_rate != 16000:
        state = front.state_dict()
        front = type(front)(sample_rate, max_steps=front.max_steps, design=front.design, resample=resample)
        front.load_state_dict(state)
    return front.eval()


def locate(model: str | os.PathLike[str]) -> str:
    """The file of a model that a job is given. A file that is called like a pretrained front end comes first."""
    if model in NAMES and not os.path.isfile(model):
        return str(_FOLDER / f"{model}.safetensors")
    return os.fspath(model)
