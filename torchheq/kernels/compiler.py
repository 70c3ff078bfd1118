"""Compiling a loop with Numba, once per installation."""

import os
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload, register_jitable

intrinsic: Any = numba.extending.intrinsic  # Its own annotations count an argument that callers do not pass.

# No reordering: these functions may depend on how each step rounds.
_IN_ORDER: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` when first called, to run without the GIL, and keep the machine code on disk.

    Numba keeps it beside the source or else in the user's cache folder. Containers often make both
    read-only; then it goes to a private temporary folder, or as a last resort is not kept.
    """
    function.__qualname__ += _shared_code()  # This names the file.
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


def step(function: Callable[..., Any]) -> Any:
    """Let kernels call ``function``. It is compiled once for all of them, and kept on disk within each."""
    return register_jitable(**_IN_ORDER)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A :func:`step` for inner loops, which costs no call. It counts no references, so it cannot allocate."""
    return register_jitable(forceinline=True, _nrt=False, **_IN_ORDER)(function)


def for_each_dtype(build: Callable[[np.finfo], Callable[..., Any]]) -> Any:
    """An :func:`inline` function of lanes, which ``build`` makes to suit the precision of its first argument."""

    def choose(*arguments: Any) -> Callable[..., Any]:
        return build(np.finfo(arguments[0].dtype.name))

    options: Any = {"forceinline": True, **_IN_ORDER}
    overload(build, jit_options=options, strict=False)(choose)
    return build


@cache
def _shared_code() -> str:
    """A checksum of the modules whose steps other modules compile in. Numba watches only a kernel's own file."""
    checksum = 0
    for name in "blocks", "compiler", "curves", "lanes", "maths", "moments", "products", "sorting":
        with suppress(OSError):  # An application may be frozen without its sources.
            checksum = zlib.crc32(Path(__file__).with_name(f"{name}.py").read_bytes(), checksum)
    return f"_{checksum:08x}"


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
