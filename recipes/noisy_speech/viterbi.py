"""Exact Viterbi search through a network of words, for both recognition and forced alignment.

A node of the network is a word. It owns one chain of HMM states for each pronunciation, and one for the
optional silence after it. Node 0 starts the sentence and has only the silence. All chains lie end to end in
one row, each behind a slot that holds the score of entering it, so a frame is one vectorized sweep. The
search keeps scores rather than back pointers, and the way back repeats the few comparisons that it needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

IMPOSSIBLE = -1e30


class Network(NamedTuple):
    """Chains of states, laid out for :func:`search`."""

    states: np.ndarray  # For each position of the row, its HMM state.
    chains: np.ndarray  # For each position, its chain.
    slots: np.ndarray  # For each chain, the position before its first state; then the row's length.
    nodes: np.ndarray  # For each node, its first chain; then the number of chains. Its last is the silence.


def build_network(words: Sequence[Sequence[Sequence[int]]], silence: Sequence[int]) -> Network:
    """Lay out nodes 1, 2, ... from the state sequences of each word's pronunciations."""
    nodes = [[*variants, silence] for variants in [[], *words]]
    chains = [[0, *chain] for node in nodes for chain in node]
    sizes = [len(chain) for chain in chains]
    return Network(
        np.array([state for chain in chains for state in chain], np.uint32),
        np.repeat(np.arange(len(chains)), sizes),
        np.cumsum([0, *sizes]),
        np.cumsum([0, *map(len, nodes)]),
    )


def search(
    network: Network, likelihoods: np.ndarray, stay: np.ndarray, arcs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the best path.

    Args:
        network: The words.
        likelihoods: Log-likelihoods, ``(time, state)``, float32.
        stay: Each state's probability of repeating, float32.
        arcs: The score of going from one node to another, float32. Column 0 ends the sentence.

    Returns:
        Each frame's state and the nodes passed. Both are empty if the utterance is too short for any path.
    """
    repeat = np.log(stay)  # Charged for every frame; entering a state swaps one of these for the exit.
    enter = (np.log1p(-stay) - repeat)[network.states]
    return _search(*network, likelihoods + repeat, enter, arcs, float(np.ptp(arcs, axis=0).max()))


@numba.njit(cache=True, fastmath=True)
def _leave(row: np.ndarray, slots: np.ndarray, nodes: np.ndarray, exits: np.ndarray, start: bool) -> None:
    """Let each word run on into its silence, and record the best way out of each node in ``exits``."""
    for node in range(len(exits)):
        best = np.float32(0 if start and node == 0 else IMPOSSIBLE)
        silence = nodes[node + 1] - 1
        for chain in range(nodes[node], silence):
            best = max(best, row[slots[chain + 1] - 1])
        row[slots[silence]] = best
        exits[node] = max(best, row[slots[silence + 1] - 1])


@numba.njit(cache=True, fastmath=True)
def _follow(exits: np.ndarray, arcs: np.ndarray, spread: float, entries: np.ndarray) -> None:
    """Find the best way into each node. An exit more than ``spread`` behind the best cannot give one."""
    entries[:] = IMPOSSIBLE
    threshold = exits.max() - spread
    for node in range(len(exits)):
        score = exits[node]
        if score >= threshold:
            for target in range(len(entries)):
                entries[target] = max(entries[target], score + arcs[node, target])


@numba.njit(cache=True, fastmath=True)
def _sweep(
    old: np.ndarray, new: np.ndarray, states: np.ndarray, frame: np.ndarray, enter: np.ndarray
) -> None:
    same, new, states, enter = old[1:], new[1:], states[1:], enter[1:]  # Plain indices vectorize.
    for index in range(len(new)):
        new[index] = frame[states[index]]
    for index in range(len(new)):
        new[index] += max(same[index], old[index] + enter[index])


@numba.njit(cache=True)
def _search(
    states: np.ndarray,
    chains: np.ndarray,
    slots: np.ndarray,
    nodes: np.ndarray,
    likelihoods: np.ndarray,
    enter: np.ndarray,
    arcs: np.ndarray,
    spread: float,
) -> tuple[np.ndarray, np.ndarray]:
    num_frames = len(likelihoods)
    scores = np.empty((num_frames + 1, len(states)), np.float32)
    exits = np.empty((num_frames + 1, len(arcs)), np.float32)
    entries = np.empty(len(arcs), np.float32)
    scores[0] = IMPOSSIBLE
    for time in range(num_frames + 1):
        if time:
            _sweep(scores[time - 1], scores[time], states, likelihoods[time - 1], enter)
        _leave(scores[time], slots, nodes, exits[time], time == 0)
        _follow(exits[time], arcs, spread, entries)
        for node in range(1, len(arcs)):
            for chain in range(nodes[node], nodes[node + 1] - 1):
                scores[time, slots[chain]] = entries[node]

    path, words = np.empty(num_frames, np.int64), np.empty(num_frames, np.int64)
    time, node, count, in_silence = num_frames, 0, 0, False
    while time:
        if not in_silence:
            best, target = IMPOSSIBLE / 2, node
            node = -1
            for source in range(len(arcs)):
                if exits[time, source] + arcs[source, target] > best:
                    best, node = exits[time, source] + arcs[source, target], source
            if node < 0:
                return path[:0], words[:0]
        row, silence = scores[time], nodes[node + 1] - 1
        position = slots[nodes[node] + 1] - 1
        for chain in range(nodes[node], silence if in_silence else silence + 1):
            if row[slots[chain + 1] - 1] > row[position]:
                position = slots[chain + 1] - 1
        chain = chains[position]
        while position > slots[chain]:
            time -= 1
            path[time] = states[position]
            if scores[time, position - 1] + enter[position] > scores[time, position]:
                position -= 1
        in_silence = chain == silence
        if not in_silence:
            words[count] = node
            count += 1
    return path, words[:count][::-1]
