"""Compiling a loop with Numba, once per installation."""

import inspect
import logging
import os
import stat
import tempfile
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np

from torchheq.backends import constants
from torchheq.compat.numba_names import FunctionCache, QuickCompiler, register_part, use_cache

intrinsic: Any = numba.extending.intrinsic  # Its own annotations count an argument that callers do not pass.

# No reordering: these functions may depend on how each step rounds.
_IN_ORDER: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


class _Cache(FunctionCache):
    """Numba's cache, except that a fault in it costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception as error:
            found = None
            _warn_of_cache(self.cache_path, "read", error)
            with suppress(Exception):
                self.flush()  # Saving would read a damaged index again.
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            _warn_of_cache(self.cache_path, "write", error)


_warned: list[None] = []


def _warn_of_cache(folder: str, verb: str, error: Exception) -> None:
    if not _warned:
        _warned.append(None)
        with suppress(Warning):  # As an error it would be taken for a fault of the back end.
            message = (
                f"torchheq cannot {verb} its compiled loops in {folder} ({type(error).__name__}: {error})"
            )
            warnings.warn(f"{message}, so it compiles them again. NUMBA_CACHE_DIR moves them.", stacklevel=1)


@cache
def _announce() -> None:
    logging.getLogger("torchheq.compiler").warning(
        "torchheq is compiling its CPU loops, which takes some seconds for each kind of layer on first use."
    )


def kernel(function: Callable[..., Any], allocates: bool = False) -> Any:
    """Compile ``function`` when first called, to run without the GIL, and keep the machine code on disk.

    Numba keeps it beside the source or else in the user's cache folder. Containers often make both
    read-only; then it goes to a private temporary folder, or as a last resort is not kept.

    A kernel that takes ``work`` is quicker to compile and to call, since it counts no references to arrays. Unless
    ``allocates`` is set, neither it nor its steps can make an array.
    """
    function.__qualname__ += _shared_code()  # This names the file.
    # These two flags let sums use SIMD. The others would assume that there is no NaN or infinity.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    options["_nrt"] = allocates or "work" not in inspect.signature(function).parameters
    options |= {"pipeline_class": QuickCompiler, "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    settings = vars(numba.config)
    previous = settings["CACHE_DIR"]
    try:
        use_cache(compiled, _Cache(function))
    except RuntimeError:
        try:
            settings["CACHE_DIR"] = _private_folder()
            use_cache(compiled, _Cache(function))
        except (OSError, RuntimeError) as error:
            _warn_of_cache("any folder", "keep", error)
        finally:
            settings["CACHE_DIR"] = previous
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """Let kernels call ``function``. It is optimized and kept on disk as a part of each."""
    register_part(function, lambda *_: function, forceinline=False, **_IN_ORDER)
    return function


def inline(function: Callable[..., Any]) -> Any:
    """A :func:`step` for inner loops, which costs no call. It counts no references, so it cannot allocate."""
    register_part(function, lambda *_: function, forceinline=True, _nrt=False, **_IN_ORDER)
    return function


def for_each_dtype(build: Callable[[np.finfo], Callable[..., Any]]) -> Any:
    """An :func:`inline` function of lanes, which ``build`` makes to suit the precision of its first argument."""
    register_part(
        build, lambda x, *_: build(np.finfo(x.dtype.name)), forceinline=True, _nrt=False, **_IN_ORDER
    )
    return build


@cache
def _shared_code() -> str:
    """A checksum of the modules whose steps other modules compile in. Numba watches only a kernel's own file."""
    checksum = 0
    for path in *sorted(Path(__file__).parent.glob("*.py")), Path(constants.__file__):
        with suppress(OSError):  # An application may be frozen without its sources.
            checksum = zlib.crc32(path.read_bytes(), checksum)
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
