"""Where the tracks of a cut lie, and so where its speech and its padding are."""

from collections.abc import Iterator

import numpy as np

from torchheq.corpus.formats.core.records import Item

# What reading a field of the wrong type, or one that is missing, can raise.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def count_frames(duration: float, shift: float, rate: int) -> int:
    """lhotse's rule: whole samples first, then the nearest frame."""
    hop = round(shift * rate)
    return (round(duration * rate) + hop // 2) // hop


def leaves(cut: Item, offset: float = 0.0) -> Iterator[tuple[float, Item]]:
    """The plain cuts that can be heard in a cut, each with the time at which it starts."""
    if "tracks" not in cut:
        yield offset, cut
        return
    for track in [track for track in cut["tracks"] if not track.get("mute")] or cut["tracks"]:
        yield from leaves(track["cut"], offset + track.get("offset", 0.0))


def is_padding(cut: Item) -> bool:
    """Whether a plain cut is a ``PaddingCut``."""
    return "feat_value" in cut


def supervisions(cut: Item) -> list[Item]:
    """Those of all tracks, with times from the start of the whole."""
    return [
        shifted(part, offset) if offset else dict(part) | {"start": part["start"]}
        for offset, leaf in leaves(cut)
        for part in leaf.get("supervisions", [])
    ]


def shifted(supervision: Item, seconds: float) -> Item:
    """A supervision at a later time. As in lhotse, its alignments keep theirs."""
    return supervision | {"start": round(supervision["start"] + seconds, 8)}


def speech_runs(cut: Item, shift: float, rate: int) -> tuple[list[list[int]], int]:
    """The ``[start, stop]`` in frames of each stretch that is not padding, and the length of the whole."""
    runs: list[list[int]] = []
    end = heard = 0.0
    for offset, leaf in sorted(leaves(cut), key=lambda pair: pair[0]):
        end = max(end, offset + leaf["duration"])
        if not is_padding(leaf):
            start = count_frames(offset, shift, rate)
            stop = start + count_frames(leaf["duration"], shift, rate)
            if runs and (start <= runs[-1][1] or offset < heard + 1e-6):
                runs[-1][1] = max(runs[-1][1], stop)
            else:
                runs.append([start, stop])
            heard = max(heard, offset + leaf["duration"])
    total = count_frames(end, shift, rate)
    if runs and (heard >= end or runs[-1][1] > total):
        runs[-1][1] = total
    return runs, total


def padding_of(cut: Item, shift: float, rate: int) -> tuple[tuple[float, float], ...]:
    """The padding, as an :class:`Utterance` holds it."""
    runs, total = speech_runs(cut, shift, rate)
    lengths = np.diff([0, *np.ravel(runs), total])
    starts = np.cumsum([0, *lengths[1::2]])
    # The last is kept even if it is empty, since it marks where the whole ends.
    pairs = [(float(at * shift), float(n * shift)) for at, n in zip(starts, lengths[::2], strict=True)]
    return (*(pair for pair in pairs[:-1] if pair[1] > 0), pairs[-1])


def has_padding(cut: Item) -> bool:
    """Whether some of a cut is in none of its sounding tracks."""
    return "tracks" in cut and any(length > 0 for _, length in padding_of(cut, 1e-4, 10_000))


def dictionaries(value: object) -> Iterator[Item]:
    """Every object at any depth."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for child in value:
            yield from dictionaries(child)
