"""What every feature layer promises of ``stream``."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close

from torchheq.extend._contract.subject import CLOSE, Subject, batch, raises

# New frames of four streams in each call. One is long, one idles, and two are shorter than a look-ahead.
_CUTS = [(0, 0, 0, 0), (1, 2, 0, 0), (2, 0, 1, 0), (1, 27, 0, 1), (30, 1, 1, 0), (1, 0, 1, 0), (9, 5, 0, 0)]
_LAST_CALLS = (6, 6, 5, 3)


def a_stream_gives_the_offline_output_in_time_or_is_refused(subject: Subject) -> None:
    layer, features = subject.trained(), batch().double()
    if (delay := layer.delay_frames) is None:
        with raises(RuntimeError, "cannot stream"):
            layer.stream(features)
        return
    pieces: list[list[Tensor]] = [[] for _ in features]
    with torch.no_grad():
        done, (output, state) = [0] * 4, layer.stream(features[:, :0])
        assert output.shape[1] == 0, "An empty chunk gives no frames."
        first = [tensor.clone() for tensor in state]
        assert all(len(tensor) == 4 for tensor in state), "Each tensor of the state has the batch first."
        for call, sizes in enumerate(_CUTS):
            rows = [row[start : start + size] for row, start, size in zip(features, done, sizes, strict=True)]
            done = [start + size for start, size in zip(done, sizes, strict=True)]
            chunk, final = pad_sequence(rows, True, torch.nan), [call == last for last in _LAST_CALLS]
            given, before = state, [tensor.clone() for tensor in state]
            output, counts, state = layer.stream(chunk, given, final, lengths=sizes, return_lengths=True)
            assert_close(
                list(given), before, rtol=0, atol=0, equal_nan=True, msg="The given state was changed."
            )
            for own, row, count, arrived in zip(pieces, output, counts.tolist(), done, strict=True):
                own.append(row[:count])
                assert not row[count:].any()
                assert sum(map(len, own)) >= arrived - delay, f"More than {delay} frames are held back."
        assert_close(list(state), first, equal_nan=True, msg="An idle stream's state has changed.")
        for own, row, length in zip(pieces, features, done, strict=True):
            assert_close(torch.cat(own), layer(row[:length]), **CLOSE)
