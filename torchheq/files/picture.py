"""A picture of what a layer has learned, and of what it does to an utterance."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from torch import Tensor, nn

from torchheq.audio.front_end import FrontEnd
from torchheq.audio.log_mel import LogMel
from torchheq.core.layer import FeatureLayer
from torchheq.functional.masks import Lengths, as_batch
from torchheq.layers.adaptive import AdaptiveHEQ
from torchheq.layers.cmvn import CMVN
from torchheq.layers.domain import DomainHEQ
from torchheq.layers.sequential import Sequential

_POINTS = 200
_PANEL_INCHES = 4.2, 3.1


class _Picture(Figure):
    """A figure that a notebook shows by itself, although pyplot never hears of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


@torch.no_grad()
def plot(layer: nn.Module, features: Tensor | None = None, lengths: Lengths = None) -> Figure:
    """Draw a layer's curves and, given an utterance, what the curves and their adaptation do to it.

    Each layer that has curves gets a row. Its first panel has a curve for each feature. With ``features``, the second
    shows the output against the input for three features, and the third shows what the adaptation adds, if there is
    one. A last row shows the whole utterance before and after.

    Args:
        layer: A feature layer, a `Sequential`, a `FrontEnd` or a `WaveformHEQ`.
        features: An input for ``layer``, which means samples if it takes audio. Of a batch, only the first
            utterance is drawn.
        lengths: As in a call of ``layer``.

    Returns:
        A matplotlib figure. A notebook shows it, and ``figure.savefig("curves.png")`` saves it. pyplot is not involved,
        so no window opens and nothing needs closing.

    Raises:
        ValueError: If the layer has no curves and there are no features, which leaves nothing to draw.

    Example:
        >>> figure = plot(torchheq.PHEQ(13), torch.randn(200, 13))
        >>> figure.axes[0].get_title()
        'Curves of PHEQ'
    """
    if not isinstance(layer, nn.Module):
        raise TypeError(
            f"plot takes a layer or a front end, but got {layer!r}. Open a file with torchheq.load."
        )
    parts = list(_parts_with_curves(layer))
    if features is None and not parts:
        raise ValueError(
            f"{type(layer).__name__} has no curves to draw. Give plot some input as well, to see what it does to that."
        )
    inputs, images = ({}, []) if features is None else _follow(layer, features, lengths)
    columns = max(len(images), 1) + any(_adapts(part) for part in inputs)
    rows = len(parts) + bool(images)
    figure = _Picture((max(columns, 1.4) * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]), layout="constrained")
    strips: Any = figure.subfigures(rows, squeeze=False)
    for part, strip in zip(parts, strips[:, 0], strict=False):
        _draw_part(strip, part, inputs.get(part))
    if images:
        for axes, values, title in zip(
            strips[-1, 0].subplots(1, 2), images, ("Input", "Output"), strict=True
        ):
            _draw_features(axes, values, title)
    return figure


def _parts_with_curves(module: nn.Module) -> Iterator[Any]:
    if isinstance(module, DomainHEQ) or hasattr(type(module), "reference_curve"):
        yield module
    else:
        for child in module.children():
            yield from _parts_with_curves(child)


def _adapts(layer: nn.Module) -> bool:
    return isinstance(layer, AdaptiveHEQ) and getattr(layer, "adapt", True)


def _follow(module: Any, values: Any, lengths: Any) -> tuple[dict[nn.Module, Tensor], list[Tensor]]:
    """Pass the first utterance along. Return what reaches each layer, and the features before and after them all."""
    if isinstance(module, FrontEnd) and module.extractor is None and module.enhancer is not None:
        module = module.enhancer
    if isinstance(module, FrontEnd):
        return _follow(module.layers, *module.extract(values, lengths))
    if not isinstance(module, FeatureLayer):
        if not hasattr(module, "sample_rate"):
            raise TypeError(
                f"plot cannot pass input through a {type(module).__name__}. Give it the torchheq layer."
            )
        extractor = LogMel(module.sample_rate).to(values.device)
        return {}, [_first(*extractor(samples, lengths)) for samples in (values, module(values, lengths))]
    inputs: dict[nn.Module, Tensor] = {}
    images = [_first(values, lengths)] * 2
    for layer in _in_turn(module):
        inputs[layer], images[1] = images[1], layer(images[1])
    return inputs, images


def _in_turn(layer: FeatureLayer) -> list[FeatureLayer]:
    return [part for inner in layer for part in _in_turn(inner)] if type(layer) is Sequential else [layer]


def _first(features: Tensor, lengths: Lengths) -> Tensor:
    batch, checked = as_batch(features, lengths)
    if not checked[:1].any():
        raise ValueError("plot draws the first utterance, but it has no frames.")
    return batch[0, : int(checked[0])]


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _draw_part(strip: SubFigure, layer: Any, features: Tensor | None) -> None:
    if features is None:
        _draw_curves(strip.subplots(), layer)
        return
    panels = strip.subplots(1, 2 + _adapts(layer))
    _draw_curves(panels[0], layer)
    given, output = _numbers(features), _numbers(layer(features))
    order, unadapted = given.argsort(0), None
    if _adapts(layer):
        unadapted = _numbers(layer._unadapted(*as_batch(features, None))[0])
        _draw_change(panels[2], np.take_along_axis(output - unadapted, order, 0), layer.adaptation(features))
    for column in np.unique(given.shape[1] * np.array([1, 3, 5]) // 6):
        frames = order[:, column], column
        style = (
            "." if hasattr(layer, "global_heq") else "-"
        )  # Those layers give one input value several outputs.
        (line,) = panels[1].plot(
            given[frames], output[frames], style, markersize=2, label=f"feature {column}"
        )
        if unadapted is not None:
            panels[1].plot(given[frames], unadapted[frames], "--", color=line.get_color(), linewidth=1)
    title = "This utterance" if unadapted is None else "This utterance (dashed: unadapted)"
    panels[1].set(title=title, xlabel="input", ylabel="output")
    panels[1].legend(frameon=False)


def _draw_curves(axes: Axes, layer: Any) -> None:
    if isinstance(layer, DomainHEQ):
        given, label = layer.knots.T, "input"
        output = layer(given)
    else:
        probabilities = (torch.arange(_POINTS, device="cpu") + 0.5) / _POINTS
        output = layer.reference_curve(probabilities)
        given, label = probabilities[:, None].expand_as(output), "CDF value"
    count = output.shape[1]
    lines = LineCollection(
        list(np.stack([_numbers(given).T, _numbers(output).T], 2)), array=range(count), linewidth=1
    )
    axes.add_collection(lines)
    axes.autoscale()
    axes.set(title=f"Curves of {type(layer).__name__}", xlabel=label, ylabel="output")
    if count > 1:
        axes.figure.colorbar(lines, ax=axes, label="feature", ticks=MaxNLocator(5, integer=True))


def _draw_change(axes: Axes, change: np.ndarray, found: Any) -> None:
    before, after = found.log_likelihood_before.item(), found.log_likelihood_after.item()
    title = f"What adaptation adds\nlog-likelihood of a frame: {before:.1f} to {after:.1f}"
    axes.set(title=title, xlabel="rank / frames")
    limit, extent = np.nanmax(np.abs(change), initial=1e-6), (0, 1, -0.5, change.shape[1] - 0.5)
    _draw_image(axes, change, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)


def _draw_features(axes: Axes, features: Tensor, title: str) -> None:
    # Among cepstra, the scale of c0 would leave all the others one colour.
    spreads = features.nan_to_num(0, 0, 0).std(0, correction=0)
    if spreads.max() > 4 * spreads.median():
        features, title = CMVN()(features), f"{title}, with each feature standardized"
    axes.set(title=title, xlabel="frame")
    _draw_image(axes, _numbers(features))


def _draw_image(axes: Axes, values: np.ndarray, **options: Any) -> None:
    axes.figure.colorbar(
        axes.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **options), ax=axes
    )
    axes.set_ylabel("feature")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
