"""The filter against a waveform's offset on the CPU, as the recursion that it is."""

from numpy import ndarray
from torch import Tensor

from torchheq.backends.constants import NOTCH_POLE
from torchheq.backends.numba.simd.blocks import array
from torchheq.backends.numba.simd.compiler import kernel


@kernel
def _fill_notch(samples: ndarray, output: ndarray) -> None:
    for index in range(len(samples)):
        state, previous = 0.0, 0.0
        for start in range(0, samples.shape[1], 1024):
            if abs(state) < 1e-36:  # In digital silence it would decay into the slow subnormal numbers.
                state = 0.0
            x, y = samples[index, start : start + 1024], output[index, start : start + 1024]
            for n in range(len(x)):
                # Stored first, so that a large offset cancels before the state is added.
                y[n] = x[n] - previous
                previous = x[n]
            for n in range(len(y)):
                state = NOTCH_POLE * state + y[n]
                y[n] = state


def forward(samples: Tensor) -> Tensor:
    output = samples.new_empty(samples.shape)
    _fill_notch(array(samples), output.numpy())
    return output
