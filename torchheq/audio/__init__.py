"""From waveforms to features, enhancement of waveforms, and a little speech to try them on."""

from torchheq.audio._synthetic import synthetic_speech

__all__ = ["synthetic_speech"]


def __dir__() -> list[str]:
    return __all__
