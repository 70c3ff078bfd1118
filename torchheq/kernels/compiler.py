"""Compiling a loop with Numba, once per installation."""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` when first called, to run without the GIL, and keep the machine code on disk.

    Numba keeps it beside the source or else in the user's cache folder. Containers often make both
    read-only; then it goes to a private temporary folder, or as a last resort is not kept.
    """
    # These two flags let sums use SIMD. The others would assume that there is no NaN or infinity.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    with suppress(RuntimeError):
        return numba.njit(cache=True, **options)(function)
    settings = vars(numba.config)
    previous = settings["CACHE_DIR"]
    try:
        settings["CACHE_DIR"] = _private_folder()
        return numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError):
        return numba.njit(**options)(function)
    finally:
        settings["CACHE_DIR"] = previous


def _private_folder() -> str:
    """The cache holds code that will run, so nobody else may be able to write to it."""
    if not hasattr(os, "getuid"):  # Windows gives each user a temporary folder of their own.
        return os.path.join(tempfile.gettempdir(), "torchheq")
    folder = os.path.join(tempfile.gettempdir(), f"torchheq-{os.getuid()}")
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    status = os.lstat(folder)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(folder)
    return folder
