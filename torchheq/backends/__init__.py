"""Faster versions of the operators of ``functional``, and the one place that chooses among them."""
