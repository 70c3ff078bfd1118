"""A reference curve at the output of a CDF."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchheq.backends.examples import Examples
from torchheq.backends.operators import operator
from torchheq.functional.curves import Curve, Formula, evaluate
from torchheq.functional.masks import fill_missing, finish


def apply_curve(reference: Curve | Formula, levels: Tensor, lengths: Tensor) -> Tensor:
    """Evaluate a reference curve at a CDF's output, keeping its NaNs and the zeros of its padding."""
    if isinstance(reference, Formula):
        return curve(levels, lengths, *fields(reference, levels))
    return finish(reference(fill_missing(levels)), levels, lengths)


def fields(formula: Formula, like: Tensor) -> tuple[int, Tensor | None, float]:
    """A formula as the arguments of an operator on the batch ``like``."""
    shape, table, slope = formula
    if table is not None and (table.shape[-2] != like.shape[2] or table.shape[-1] < 2):
        raise ValueError(
            f"A curve of {like.shape[2]} features cannot have a table of shape {tuple(table.shape)}."
        )
    return int(shape), None if table is None else table.to(like), slope


def _examples(source: Examples) -> Iterator[tuple[Any, ...]]:
    for formula in *source.formulas(), source.formulas(source.size[0])[1]:
        yield *source.levels(), *formula


@operator(_examples)
def curve(levels: Tensor, lengths: Tensor, shape: int, table: Tensor | None, slope: float) -> Tensor:
    """:func:`apply_curve` for a formula. With a ``(batch, feature, entry)`` table, each utterance has its own."""
    filled = fill_missing(levels)
    if table is None or table.ndim == 2:
        return finish(evaluate(filled, shape, table, slope), levels, lengths)
    output = evaluate(filled.transpose(0, 1).flatten(1), shape, table.flatten(0, 1), slope)
    return finish(output.unflatten(1, table.shape[:2]).transpose(0, 1), levels, lengths).contiguous()
