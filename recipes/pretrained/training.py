"""How each front end is trained."""

from pathlib import Path
from typing import Any

import torchheq
from recipes.joint_training.librispeech.lists import SAMPLE_RATE
from recipes.pretrained.material import Material

# The steps of each, and the front end whose weights it starts from.
PLANS = {"robust-mels": (8000, None), "robust": (1500, "robust-mels"), "robust-live": (14000, None)}


def train(name: str, material: Material, weights: Path, steps: int | None = None, **options: Any) -> None:
    """Write a model file into the folder ``weights``. ``options`` go to ``fit``."""
    usual_steps, parent = PLANS[name]
    front: Any = torchheq.RobustFrontEnd(SAMPLE_RATE, max_steps=steps or usual_steps, design=name)
    if parent:
        if not (path := weights / f"{parent}.safetensors").exists():
            raise ValueError(f"{name} starts from {path}. Train {parent} first.")
        front.layers[0].denoiser.load_state_dict(torchheq.load(path).layers[0].denoiser.state_dict())
    front.layers[0].fit(material.heard, clean=material.clean, noises=material.noises, **options)
    weights.mkdir(parents=True, exist_ok=True)
    torchheq.save(front, weights / f"{name}.safetensors")
