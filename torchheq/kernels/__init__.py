"""The CPU fast path: Numba loops over SIMD lanes of adjacent features, registered as torch operators. Private."""
