"""A Lightning callback that fits a layer before training."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Any

import torch
from torch import nn

from torchheq.audio.front_end import FrontEnd
from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.fittable import Fittable
from torchheq.core.layer import FeatureLayer

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.utilities.seed import isolate_rng
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"FitLayer needs Lightning: pip install lightning ({error}).") from error

__all__ = ["FitLayer"]

logger = logging.getLogger(__name__)

_WRAPPERS = re.compile(r"\._orig_mod|\._fsdp_wrapped_module")  # torch.compile's and FSDP's
_ONE_PASS = (
    "FitLayer needs a training loader that can be read several times. Give one whose __iter__ starts again, or "
    "call the layer's fit yourself before Trainer.fit."
)


class FitLayer(Callback):
    """Fit a layer on the training batches, before a tuner, the sanity check or the first step can call it.

    Each process reads its own share of an epoch, within ``limit_train_batches``, and every process ends with the
    statistics of all the shares. If another callback holds a copy of the model, as for weight averaging, that copy
    gets them too. A layer that was fitted, loaded or trained before keeps its state.

    The callback calls ``train_dataloader`` one extra time, but training still sees the batches that it would have seen
    anyway. If your own module holds a second copy of the layer, give that copy a ``FitLayer`` of its own.

    FSDP, DeepSpeed and ``ModelParallelStrategy`` take over a layer's parameters before this callback could fill them.
    With those, a layer that has ``trainable=True`` raises an error, so call its ``fit`` before ``Trainer.fit``.

    Args:
        name: Where the layer or :class:`FrontEnd` is in the LightningModule, such as ``"encoder.normalize"``.
        select: Turns a batch, as ``training_step`` gets it, into the layer's input: ``(features, lengths)``.
            By default these are the batch's first two entries.
        seed: The seed of the layer's ``fit``.
        max_batches: Read no more than this many batches in each process. By default a loader that has no length
            is read only as far as ``max_steps`` would take it.
        refit: Fit even a layer that was fitted or loaded before, unless the run is being resumed.

    Example:
        >>> callback = FitLayer("normalize", select=lambda batch: (batch["features"], batch["lengths"]))
        >>> trainer = Trainer(callbacks=[callback], logger=False)
    """

    def __init__(
        self,
        name: str,
        *,
        select: Callable[[Any], Any] | None = None,
        seed: int = 0,
        max_batches: int | None = None,
        refit: bool = False,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(
                "name must be the layer's attribute in the LightningModule, such as 'normalize', but got a "
                f"{type(name).__name__}."
            )
        self.name, self.select, self.seed = name, select, check_integer("seed", seed, 0)
        self.max_batches = None if max_batches is None else check_integer("max_batches", max_batches)
        self.refit = check_choice("refit", refit, (False, True))

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # Lightning puts the tuners first, and they train the model in their on_fit_start.
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if any(_is_a(callback, "BatchSizeFinder", "LearningRateFinder") for callback in callbacks):
            reordered = sorted(callbacks, key=lambda callback: not isinstance(callback, FitLayer))
            trainer.callbacks = reordered  # type: ignore[attr-defined]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        layer = self._find(pl_module)
        is_resumed = trainer.ckpt_path is not None or trainer.global_step > 0
        if trainer.ckpt_path is not None and trainer.strategy.restore_checkpoint_after_setup:
            return

        def is_due(part: Any) -> bool:
            return not part.is_fitted or (not is_resumed and (self.refit or _is_new(part)))

        is_sharded = _is_a(trainer.strategy, "DeepSpeedStrategy", "FSDPStrategy", "ModelParallelStrategy")
        if is_sharded and not is_resumed and any(map(_fits_parameters, layer.modules())):
            raise RuntimeError(
                f"{type(trainer.strategy).__name__} has already taken over the parameters that FitLayer would fill. "
                "Call the layer's fit before Trainer.fit, in the place of this callback, or use trainable=False."
            )
        if not is_due(layer):
            logger.info("FitLayer leaves %r as it is: it has its state already, or needs none.", self.name)
            return
        with _training_inputs(trainer, self.select or _first_two, self.max_batches) as inputs:
            if inputs is None:
                return
            with _left_alone(
                [part for part in layer.modules() if isinstance(part, Fittable) and not is_due(part)]
            ):
                layer.fit(inputs, seed=self.seed)
        for copy in _copies(trainer, pl_module):
            self._find(copy).load_state_dict(layer.state_dict())

    def _find(self, model: nn.Module) -> Any:
        layers = {
            _WRAPPERS.sub("", name): module
            for name, module in model.named_modules(remove_duplicate=False)
            if isinstance(module, FeatureLayer | FrontEnd)
        }
        if (layer := layers.get(_WRAPPERS.sub("", self.name))) is None:
            raise ValueError(
                f"{type(model).__name__} has no torchheq layer called {self.name!r}. "
                f"It has: {', '.join(layers) or 'none'}."
            )
        return layer


@dataclass(frozen=True)
class _Inputs:
    """The layer's input for each training batch of this process, the same each time that it is read."""

    trainer: Trainer
    select: Callable[[Any], Any]
    limit: int | None

    def __iter__(self) -> Iterator[Any]:
        trainer = self.trainer
        loader: Any = trainer.fit_loop._combined_loader
        with _same_randomness(trainer, loader.flattened):
            batch = None
            for batch, _, _ in islice(loader, self.limit):
                batch = trainer.precision_plugin.convert_input(batch)
                batch = trainer.lightning_module._on_before_batch_transfer(batch)
                yield self.select(trainer.strategy.batch_to_device(batch))
            if batch is not None and next(iter(loader), None) is None:
                raise TypeError(_ONE_PASS)


@contextmanager
def _training_inputs(
    trainer: Trainer, select: Callable[[Any], Any], max_batches: int | None
) -> Iterator[_Inputs | None]:
    """Build the loader as training will, with its distributed sampler, and then leave training to build it anew."""
    loop = trainer.fit_loop
    with _same_randomness(trainer, loop._data_source.instance):
        loop.setup_data()
        if loop._combined_loader is None:  # Nothing will be trained.
            yield None
            return
        try:
            if any(isinstance(loader, Iterator) for loader in loop._combined_loader.flattened):
                raise TypeError(_ONE_PASS)
            limit = trainer.num_training_batches
            if limit == inf and isinstance(trainer.limit_train_batches, int):
                limit = trainer.limit_train_batches
            elif limit == inf and trainer.max_steps > 0:
                limit = trainer.max_steps * trainer.accumulate_grad_batches
            limit = min(limit, max_batches or inf)
            yield _Inputs(trainer, select, None if limit == inf else int(limit)) if limit else None
        finally:
            # Lightning holds an iterator for the first epoch, which a sampler that keeps its place has now lost.
            loop.teardown()
            loop._combined_loader = None


def _generators(loaders: Any) -> list[torch.Generator]:
    """The generators that loaders and their samplers use in the place of the global one."""
    loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
    if isinstance(loaders, list | tuple):
        return [generator for loader in loaders for generator in _generators(loader)]
    samplers = (
        getattr(loaders, "sampler", None),
        getattr(getattr(loaders, "batch_sampler", None), "sampler", None),
    )
    found = (getattr(owner, "generator", None) for owner in (loaders, *samplers))
    return [generator for generator in found if isinstance(generator, torch.Generator)]


@contextmanager
def _same_randomness(trainer: Trainer, loaders: Any) -> Iterator[None]:
    """Undo the random draws of the block, so that the next pass is shuffled and augmented alike."""
    states = [(generator, generator.get_state()) for generator in _generators(loaders)]
    # Of the accelerators, Lightning looks after CUDA alone.
    device = trainer.strategy.root_device
    module: Any = getattr(torch, device.type, None)
    on_device = module.get_rng_state(device) if hasattr(module, "get_rng_state") else None
    try:
        with isolate_rng():
            yield
    finally:
        if on_device is not None:
            module.set_rng_state(on_device, device)
        for generator, state in states:
            generator.set_state(state)


@contextmanager
def _left_alone(parts: list[Fittable]) -> Iterator[None]:
    """Make ``fit`` pass over these parts of a chain, so that a loaded layer beside a new one keeps its state."""
    for part in parts:
        vars(part)["_fit_on"] = lambda data: None
    try:
        yield
    finally:
        for part in parts:
            del vars(part)["_fit_on"]


def _is_a(value: object, *names: str) -> bool:
    """``isinstance`` by name, since ``pytorch_lightning`` has its own copy of each class."""
    return any(cls.__name__ in names for cls in type(value).__mro__)


def _fits_parameters(module: nn.Module) -> bool:
    return isinstance(module, Fittable) and "fitted" in module._buffers and bool(module._parameters)


def _is_new(layer: nn.Module) -> bool:
    """Whether a part that works before ``fit``, as a trainable reference does, still has its starting values."""
    for part in layer.modules():
        if isinstance(part, Fittable) and "fitted" in part._buffers and not part._needs_fit:
            with isolate_rng(include_cuda=False):
                start, again = part._initial_state(), part._initial_state()
            if all(
                torch.allclose(start[key].to(value), value, atol=1e-6)
                if torch.equal(start[key], again[key])
                else part._unloaded is None or key in part._unloaded  # It starts at random.
                for key, value in part._own_state().items()
            ):
                return True
    return False


def _copies(trainer: Trainer, model: LightningModule) -> Iterator[nn.Module]:
    """The copies of the model that callbacks made before its layer was fitted."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for held in vars(callback).values():
            modules = held.modules() if isinstance(held, nn.Module) else ()
            yield from (module for module in modules if type(module) is type(model) and module is not model)


def _first_two(batch: Any) -> Any:
    pair = batch[:2] if isinstance(batch, tuple | list) else ()
    if len(pair) != 2 or isinstance(pair[0], tuple | list) or getattr(pair[1], "ndim", 1) != 1:
        raise TypeError(
            "FitLayer expects batches that start with features and lengths. For any other form, pass "
            "select=lambda batch: (features, lengths)."
        )
    return tuple(pair)
