"""The module under test, and the data that the checks give it. Tensors are made on the default device."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

WIDTH = 6
LENGTHS = torch.tensor([70, 6, 36, 70], device="cpu")
CLOSE: dict[str, Any] = {"atol": 2e-4, "rtol": 2e-4}
ROUNDING: dict[str, Any] = {"atol": 2e-3, "rtol": 2e-3}


def noise(seed: int, *shape: int) -> Tensor:
    """Normal values that are the same on every device."""
    values = torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    return values.to(torch.get_default_device())


def utterance(length: int, seed: int) -> tuple[Tensor, Tensor]:
    """Skewed features from six classes that hold for a few frames each, and the frames' classes."""
    device, generator = torch.get_default_device(), torch.Generator().manual_seed(seed)
    classes = torch.randint(6, (length // 4 + 1,), generator=generator, device="cpu")
    labels = classes.repeat_interleave(4)[:length].to(device)
    spread = torch.randn(length, WIDTH, generator=generator, device="cpu").to(device)
    return 5 + 2 * noise(0, 6, WIDTH)[labels] + spread + 0.2 * spread.square(), labels


def batch(seed: int = 0) -> Tensor:
    """Four utterances of ``LENGTHS`` frames, with more speech in the padding. The first is loud."""
    features = torch.stack([utterance(70, seed + i)[0] for i in range(4)])
    features[0] = 3 * features[0] + 10
    return features


def training_set(
    layer: Any, indices: Iterable[int] = range(12)
) -> tuple[list[Tensor], dict[str, list[Tensor]]]:
    """The arguments of ``fit``, with whatever companions the layer takes."""
    pairs = [utterance(60 + 7 * i, 100 + i) for i in indices]
    features = [values for values, _ in pairs]
    extras = {
        "labels": [labels for _, labels in pairs],
        "clean": [1.3 * x - 2 + 0.3 * x.roll(1, 0) for x in features],
    }
    return features, {key: extras[key] for key in layer._fit_keywords}


def fit(layer: Any, indices: Iterable[int] = range(12), **options: Any) -> Any:
    """Fit a layer on some utterances of the training set."""
    data, extras = training_set(layer, indices)
    return layer.fit(data, **extras, **options)


class Subject:
    """A kind of module. The checks of the life cycle need only this, so they serve more than layers.

    Args:
        new: Builds one.
        learn: Fits one, and returns it.
        inputs: Makes the arguments of a call.
    """

    def __init__(
        self,
        new: Callable[[], Any],
        learn: Callable[[Any], Any] = fit,
        inputs: Callable[[], tuple[Tensor, ...]] = lambda: (batch(), LENGTHS),
    ) -> None:
        self.new, self.learn, self.inputs = new, learn, inputs
        self._fitted: Any = None

    def fitted(self) -> Any:
        """A fitted module of the caller's own."""
        if self._fitted is None:
            with torch.device("cpu"):
                self._fitted = self.learn(self.new())
        return copy.deepcopy(self._fitted).to(torch.get_default_device())

    def trained(self) -> Any:
        """The same with its parameters moved, since many start at 0, as unset memory often does."""
        module = self.fitted()
        with torch.no_grad():
            for parameter in module.parameters():
                parameter += 0.1 * noise(2, *parameter.shape)
        return module

    def learns(self) -> bool:
        """Whether ``fit`` has anything to do."""
        return any(key.endswith("fitted") for key in self.fitted().state_dict())

    def output(self, module: Callable[..., Any]) -> Tensor:
        """The first result of a call."""
        with torch.no_grad():
            return first(module(*self.inputs()))


def first(result: Any) -> Tensor:
    """The features or the means, if a module returns more."""
    return result[0] if isinstance(result, tuple) else result


@contextmanager
def raises(kind: type[Exception], pattern: str) -> Iterator[None]:
    """Fail unless the block raises such an error."""
    try:
        yield
    except kind as error:
        assert re.search(pattern, str(error)), f"The message {str(error)!r} lacks {pattern!r}."
    else:
        raise AssertionError(f"Expected a {kind.__name__} with {pattern!r}, but nothing was raised.")
