"""A Lightning callback that fits a layer before training."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from torchheq._component import check_integer
from torchheq.backends.dispatch import is_host
from torchheq.layers.base import FeatureLayer

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"FitLayer needs Lightning: pip install lightning ({error}).") from error

__all__ = ["FitLayer"]


class FitLayer(Callback):
    """Fit a layer on the training batches before the first step, and before the sanity check.

    Each process reads its own share of the training loader, and all end with the statistics of the whole.
    A run that resumes from a checkpoint, or that has already taken a step, keeps the state that it has.
    The global random generators are left as they were.

    Args:
        name: Where the layer is in the LightningModule, such as ``"normalize"`` or ``"encoder.normalize"``.
        select: Turns a batch, already on the device, into the layer's input: ``(features, lengths)``.
            By default these are the batch's first two entries.
        seed: Passed to the layer's ``fit``.

    Example:
        >>> callback = FitLayer("normalize", select=lambda batch: (batch["features"], batch["lengths"]))
        >>> trainer = Trainer(callbacks=[callback], logger=False)
    """

    def __init__(self, name: str, *, select: Callable[[Any], Any] | None = None, seed: int = 0) -> None:
        if not isinstance(name, str):
            raise TypeError(
                "name must be the layer's attribute in the LightningModule, such as 'normalize', but got a "
                f"{type(name).__name__}."
            )
        self.name, self.select, self.seed = name, select, check_integer("seed", seed, 0)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layers = {
            name: module
            for name, module in pl_module.named_modules(remove_duplicate=False)
            if isinstance(module, FeatureLayer)
        }
        if self.name not in layers:
            raise ValueError(
                f"{type(pl_module).__name__} has no torchheq layer called {self.name!r}. "
                f"It has: {', '.join(layers) or 'none'}."
            )
        if trainer.ckpt_path is not None or trainer.global_step > 0:
            return
        trainer.fit_loop.setup_data()  # Builds the loader that training will use, with its distributed sampler.
        device = pl_module.device
        with torch.random.fork_rng([] if is_host(device) else [device], device_type=device.type):
            layers[self.name].fit(_Inputs(trainer, self.select or _first_two), seed=self.seed)


class _Inputs:
    """The layer's input for each training batch of this process, as often as it is asked for."""

    def __init__(self, trainer: Trainer, select: Callable[[Any], Any]) -> None:
        self.loader: Any = trainer.train_dataloader
        self.select, self.to_device = select, trainer.strategy.batch_to_device
        if isinstance(self.loader, DataLoader):
            # Persistent workers serve one iterator, which the first epoch already holds.
            self.loader = copy.copy(self.loader)
            self.loader._iterator = None
        elif self.loader is None or isinstance(self.loader, Iterator | dict | list | tuple):
            raise TypeError(
                "FitLayer needs a single training loader that can be read several times, but got "
                f"{type(self.loader).__name__}. Call the layer's fit yourself before Trainer.fit."
            )

    def __iter__(self) -> Iterator[Any]:
        return (self.select(self.to_device(batch)) for batch in self.loader)


def _first_two(batch: Any) -> Any:
    pair = batch[:2] if isinstance(batch, tuple | list) else ()
    if len(pair) != 2 or getattr(pair[1], "ndim", 1) != 1:
        raise TypeError(
            "FitLayer expects batches that start with features and lengths. For any other form, pass "
            "select=lambda batch: (features, lengths)."
        )
    return tuple(pair)
