"""Learning from a corpus, and knowing whether that has happened."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from torchheq.backends.devices import has_float64
from torchheq.compat.loaders import is_sharded
from torchheq.core.arguments import check_integer
from torchheq.core.module import Module, device_of
from torchheq.core.training_data import TrainingData, training_data
from torchheq.functional.masks import full_precision, is_readable

_FLAG_TOLERANCE = 1e-3  # A long moving average of ones drifts by rounding.


class Fittable(Module):
    """A module that may learn from a corpus of features, and knows whether it has."""

    fit_keywords: Any = ()
    fitted: Tensor
    _needs_fit = True
    _is_whole = False  # Whether `_missing_state` has been found empty since the state last changed.

    def __init__(self, num_features: int | None = None, *, needs_fit: bool | None = None) -> None:
        """``needs_fit`` is None for a layer with nothing to learn, False for one that works before ``fit``."""
        super().__init__()
        self.num_features = None if num_features is None else check_integer("num_features", num_features)
        self.needs_fit = needs_fit
        # The buffer travels with checkpoints. Its copy in Python serves where it cannot be read at no cost.
        self._needs_fit, self._ready = bool(needs_fit), not needs_fit
        if needs_fit is not None:
            self.register_state("fitted", torch.tensor(self._ready))

    def fit(
        self,
        data: Iterable[Any],
        *,
        labels: Iterable[Any] | None = None,
        clean: Iterable[Any] | None = None,
        seed: int = 0,
        distributed: bool = True,
    ) -> Self:
        """Learn from a corpus, in memory that does not grow with it. If this fails, the layer is unchanged.

        The result depends on ``seed``, but not on the order or batching of the utterances, beyond rounding. It
        runs on the layer's device if that is not the CPU, and otherwise where the data is.

        Least-squares fits use every frame. Quantiles are exact up to 4,096 frames, and beyond that within about
        1/4000 in probability. Mixtures take 20 EM steps on a sample of up to 65,536 frames, then one on all.

        Args:
            data: A list, a DataLoader or anything else that can be read several times. Its items are
                ``(time, feature)`` tensors or arrays, or ``(features, lengths)`` batches. A layer with nothing to
                learn does not read it.
            labels: An integer class for each frame, in the same order and form, for layers that use them.
            clean: The clean version of each noisy utterance, in the same order and form, for layers that use it.
            seed: Decides the sampling and the starting points. The global generator is not used.
            distributed: If ``torch.distributed`` is initialized, every process must call ``fit``, each with
                its share of the data, and all end with the statistics of the whole. With False, a process
                fits alone.

        Returns:
            This layer.
        """
        extras = {name: value for name, value in [("labels", labels), ("clean", clean)] if value is not None}
        for name in extras.keys() - self._fit_keywords:
            raise TypeError(f"{type(self).__name__}.fit has no use for {name}=. Leave it out.")
        if any(map(is_sharded, self.parameters())):
            raise RuntimeError(
                f"{type(self).__name__} is sharded, so it cannot be fitted. Fit before fully_shard."
            )
        if any(tensor.is_meta for tensor in self.state_dict().values()):
            raise RuntimeError(
                f"{type(self).__name__} is on the meta device, which holds no values. Call "
                ".to_empty(device=...) before fit."
            )
        device, seed = device_of(self), check_integer("seed", seed, 0)
        if device and not has_float64(device):  # The sums need it.
            try:
                with torch.device("cpu"):
                    return Fittable.fit(self.cpu(), data, **extras, seed=seed, distributed=distributed)
            finally:
                self.to(device)
        wrapped = training_data(
            data, extras, num_features=self.num_features, device=device, seed=seed, distributed=distributed
        )
        before = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        try:
            with torch.no_grad(), full_precision("cpu"), full_precision(device.type if device else "cuda"):
                self._fit_on(wrapped)
        except BaseException:
            self.load_state_dict(before)
            raise
        return self

    @property
    def is_fitted(self) -> bool:
        """Whether the layer can be called: it is fitted, loaded, trainable or has nothing to learn."""
        return all(part._has_state() for part in self.modules() if isinstance(part, Fittable))

    def train(self, mode: bool = True) -> Self:
        # A graph that is captured next cannot look whether the state was written in place.
        if not self._ready:
            self._state_changed()
        return super().train(mode)

    def learn(self, data: TrainingData) -> None:
        """A subclass writes this to fill its state from the training data, in place. ``fit`` calls it."""

    _learn = learn

    def learn_inner(self, layer: "Fittable", data: TrainingData) -> None:
        """Call this in ``learn`` to fit a layer that is part of this one."""
        layer._fit_on(data)

    def __getstate__(self) -> dict[str, Any]:
        # A call must not change the pickle, which caches such as Hugging Face's take for their key.
        return {key: value for key, value in super().__getstate__().items() if key != "_is_whole"}

    @property
    def _fit_keywords(self) -> frozenset[str]:
        return frozenset(self.fit_keywords)

    def _fit(self, data: TrainingData) -> None:
        """All that fitting does. A base class adds here what it fits before its subclass's ``learn``."""
        self._learn(data)

    def _fit_on(self, data: TrainingData) -> None:
        """Fit on data that is already wrapped."""
        parts = self._parts().values() if "fitted" in self._buffers else ()
        for part in parts:
            part._require_own_state("fitted")
        self._fit(data)
        if parts:
            self.fitted.fill_(True)
            self._ready = True
        for part in parts:
            part._unloaded = frozenset()

    def _parts(self) -> dict[str, Module]:
        """The modules for whose state this one's flag stands, by the prefix of their keys."""
        inner = self._modules.items()
        parts = {
            f"{name}.": part
            for name, part in inner
            if isinstance(part, Module) and not isinstance(part, Fittable)
        }
        return {"": self, **parts}  # The compiler of torch 2.7 has no `|` for dictionaries.

    def _missing_state(self) -> list[str]:
        """What a checkpoint lacked although it had the flag."""
        if self._unloaded is not None and "fitted" in self._unloaded:
            return []
        return [
            prefix + name for prefix, part in self._parts().items() for name in sorted(part._unloaded or ())
        ]

    def _flag_is_set(self) -> bool:
        flag: Any = self._buffers["fitted"]
        return not flag.is_meta and abs(flag.item() - 1) < _FLAG_TOLERANCE

    def _has_state(self) -> bool:
        flag = self._buffers.get("fitted")
        if flag is None:
            return True
        if not self._needs_fit:
            return self._unloaded is None or not self._missing_state()
        if not self._ready and torch.compiler.is_exporting():  # There the buffer has no value.
            raise RuntimeError(
                f"{type(self).__name__} is not fitted, as far as an export can see. Call .fit(data) or load it first. "
                "If its state was copied in place, as by weight averaging, call .eval() before the export."
            )
        # The buffer may have been written without us, as by DistributedDataParallel or a moving average.
        ready = self._flag_is_set() if is_readable(flag) or not self._ready else True
        # A graph that read the memo would be compiled again once it is set.
        if torch.compiler.is_compiling():
            return ready and not self._missing_state()
        whole = self._is_whole or not self._missing_state()
        if ready != self._ready or whole != self._is_whole:
            self._ready, self._is_whole = ready, whole
        return ready and whole

    def _require_fit(self) -> None:
        if self._has_state():
            return
        reason = ""
        if not self.fitted.is_meta and 0 < float(self.fitted) < 1 - _FLAG_TOLERANCE:
            reason = " Its state is an average of fitted and unfitted ones: fit before the averaging starts."
        elif self._flag_is_set():
            reason = f" The checkpoint that was loaded lacks its {', '.join(self._missing_state())}."
        raise RuntimeError(
            f"{type(self).__name__} is not fitted.{reason} Call .fit(data) first, or load a fitted layer with "
            "torchheq.load or load_state_dict."
        )

    def _state_changed(self) -> None:
        flag = self._buffers.get("fitted")
        if type(flag) is Tensor and not flag.is_meta and not torch.compiler.is_compiling():
            self._ready, self._is_whole = self._flag_is_set(), False
