"""The baselines: mean, and mean and variance, normalization of each utterance or of a sliding window."""

from typing import ClassVar, cast

from torch import Tensor

from torchheq.backends.modes import is_differentiated
from torchheq.core.arguments import check_choice, check_integer
from torchheq.core.layer import FeatureLayer
from torchheq.core.stream import CannotStream, Stream
from torchheq.functional import torchscript
from torchheq.functional.normalize import normalize
from torchheq.functional.sliding_moments import normalize_in_windows
from torchheq.functional.window_chunk import window_chunk
from torchheq.layers.window import take_past


class _Normalization(FeatureLayer):
    _norm_vars: ClassVar[bool]
    _later_arguments = ("window", "center", "min_window")
    # A layer that the first release pickled has none of its own.
    window: int | None = None
    center = False
    min_window = 1

    def __init__(self, *, window: int | None = None, center: bool = False, min_window: int = 1) -> None:
        super().__init__()
        self.window = None if window is None else check_integer("window", window)
        self.center = check_choice("center", center, (False, True))
        self.min_window = check_integer("min_window", min_window)
        if window is None and (center or min_window > 1):
            raise ValueError("center and min_window describe a sliding window. Pass window too, such as 300.")
        if center and min_window > 1:
            raise ValueError("A centred window always has its full size. Leave out min_window.")
        if window is not None and min_window > window:
            raise ValueError(f"min_window must be at most the window, {window}, but got {min_window}.")

    def transform(self, features: Tensor, lengths: Tensor) -> Tensor:
        if self.window is None:
            # The backward pass reads the input, which the caller is free to change in place meanwhile.
            own = features.clone() if is_differentiated(features) else features
            return normalize(own, lengths, self._norm_vars)
        return normalize_in_windows(
            features, lengths, self.window, self.center, self.min_window, self._norm_vars
        )

    def _look_ahead(self) -> int:
        if self.window is None or self.center or self.min_window > 1:
            advice = f"Use {type(self).__name__}(window=300), without center or min_window."
            raise CannotStream.because(self, advice)
        return 0

    def transform_chunk(self, features: Tensor, lengths: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
        self._look_ahead()
        past = take_past(stream, features, cast(int, self.window) - 1)
        following, output = window_chunk(features, lengths, past, self._norm_vars, False, 0.0)
        stream._keep(following)
        return output, lengths


class CMN(_Normalization):
    """Subtract each utterance's mean from each feature, or the mean of a sliding window.

    The arguments, and what happens to an infinity, are those of :class:`CMVN`. Kaldi's ``apply-cmvn-sliding``
    with its defaults is ``CMN(window=601, min_window=100)``.

    Example:
        >>> CMN()(torch.tensor([[1.0], [5.0]])).flatten()
        tensor([-2.,  2.])
    """

    _norm_vars = False

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        return torchscript.finish(torchscript.moments(features, lengths)[0], features, lengths)


class CMVN(_Normalization):
    """Give each feature mean 0 and population variance 1, in each utterance or in a sliding window.

    A constant comes out as 0 and gets no gradient. An infinity stays out of the mean and the variance. It comes
    out as the utterance's extreme finite value does or, in a window, three standard deviations from the mean.

    Once a pause fills a sliding window, its faint noise comes out as large as speech, with no warning. Leave long
    pauses out with a voice activity detector, or train with such pauses.

    Args:
        window: Frames in the window, the frame itself included; None is the whole utterance. The window ends
            at the frame, so the layer can ``stream``. Kaldi's ``--cmn-window`` then counts one frame fewer.
        center: Put ``window // 2`` frames before the frame, and slide the window inward at the ends of the
            utterance. This is ``apply-cmvn-sliding --center=true``, with the same ``--cmn-window``.
        min_window: The first frames share a window of this many, as with Kaldi's ``--min-cmn-window``. They
            look ahead, so the layer cannot stream.

    Example:
        >>> CMVN()(torch.tensor([[1.0], [5.0]])).flatten()
        tensor([-1.,  1.])
        >>> CMVN(window=2)(torch.tensor([[1.0], [5.0], [3.0]])).flatten()
        tensor([ 0.,  1., -1.])
    """

    _norm_vars = True

    def _graph(self, features: Tensor, lengths: Tensor) -> Tensor:
        deviations, scale = torchscript.moments(features, lengths)
        return torchscript.finish(deviations * scale, features, lengths)
