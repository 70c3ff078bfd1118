"""Stateless maths. The names listed here are public; the submodules are not."""

from torchheq.functional.ranks import portable_path, rank_cdf, soft_rank_cdf

__all__ = ["portable_path", "rank_cdf", "soft_rank_cdf"]


def __dir__() -> list[str]:
    return __all__
