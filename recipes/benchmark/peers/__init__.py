"""Each layer again in NumPy and SciPy, for one utterance, as a careful user would write it.

A peer is built from a fitted layer, with its default options, and does beforehand whatever does not depend on the
utterance. It is vectorized and stays in float32 where that is accurate enough. It treats ties as the layer does,
but knows nothing of padding, NaN or gradients. The tests hold each peer to its layer.
"""
