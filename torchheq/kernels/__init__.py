"""The CPU fast path: NumPy's SIMD sort between Numba loops, registered as torch operators. Private."""
