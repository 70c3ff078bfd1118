import gc
import logging

import pytest


@pytest.fixture(autouse=True)
def _trace_quickly(monkeypatch):
    # pytest listens to loggers that do not propagate, and torch prints every graph to this one if anyone does.
    logger = logging.getLogger("torch.__trace")
    monkeypatch.setattr(logger, "propagate", True)
    monkeypatch.setattr(logger, "handlers", [])
    gc.freeze()  # Tracing sets off many collections, and each would walk all that earlier tests left.
    yield
    gc.unfreeze()
