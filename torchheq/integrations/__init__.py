"""Adapters that put a layer into other toolkits' models. Importing this package imports none of those toolkits."""

from torchheq.integrations.cmvn_files import load_cmvn
from torchheq.integrations.layouts import ChannelsFirst, Masked

__all__ = ["ChannelsFirst", "Masked", "load_cmvn"]


def __dir__() -> list[str]:
    return __all__
