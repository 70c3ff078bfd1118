"""Experiments and benchmarks. Run them from the repository root with ``python -m recipes.NAME``."""
