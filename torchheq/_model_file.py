"""Model files: one safetensors file with a layer's state, and its configuration as JSON in the header."""

import json
import os
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchheq import __version__
from torchheq._component import Component
from torchheq._files import atomic_write
from torchheq._registry import REGISTRY, resolve

FORMAT_VERSION = 1

_EXTRACTOR = "extractor:"  # Prefix of the extractor's tensors; no attribute's name holds a colon.
_MAX_HEADER = 100_000_000  # The limit of the safetensors format.


class Model(NamedTuple):
    """What a model file holds."""

    layer: Any
    extractor: Any
    version: int


def save(layer: Component, path: str | os.PathLike[str], *, extractor: Component | None = None) -> None:
    """Write a layer, with any layers inside it, to one safetensors file. It appears whole or not at all.

    Args:
        layer: Any of the package's layers, extractors or model adapters.
        path: The file to write or replace.
        extractor: The :class:`MFCC` or :class:`LogMel` that made the layer's features. With it,
            ``torchheq apply`` can run the model on audio.
    """
    if not isinstance(layer, Component):
        raise _unsaveable(layer)
    metadata = {
        "format": "torchheq",
        "format_version": str(FORMAT_VERSION),
        "written_by": __version__,
        "layer": json.dumps(_describe(layer)),
    }
    state = layer.state_dict()
    if extractor is not None:
        metadata["extractor"] = json.dumps(_describe(extractor))
        state.update(extractor.state_dict(prefix=_EXTRACTOR))
    tensors = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in state.items()
    }
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Any:
    """Read the layer that :func:`save` or ``torchheq fit`` wrote, onto the CPU. No pickle is run.

    Raises:
        ValueError: If the file is truncated, damaged, not a torchheq model, or from a newer release.
    """
    return read_model(path).layer


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file's layer, its extractor (or None) and its format version."""
    path = os.fspath(path)
    metadata = _read_metadata(path)
    if metadata.get("format") != "torchheq":
        raise ValueError(
            f"{path} is a safetensors file, but not a torchheq model. Pass a file from torchheq.save or "
            "`torchheq fit`; a bare state_dict goes to load_state_dict."
        )
    try:
        version = int(metadata["format_version"])
        if version > FORMAT_VERSION:
            raise _NewerError(f"format version {version}, and this release reads up to {FORMAT_VERSION}")
        tensors = safetensors.torch.load_file(path)
        own = {name: tensors.pop(name) for name in list(tensors) if not name.startswith(_EXTRACTOR)}
        rest = {name.removeprefix(_EXTRACTOR): tensor for name, tensor in tensors.items()}
        extractor = _restore(metadata["extractor"], rest) if "extractor" in metadata else None
        return Model(_restore(metadata["layer"], own), extractor, version)
    except _NewerError as error:
        raise ValueError(f"{path} is from a newer torchheq: it has {error}. Upgrade torchheq.") from None
    except (LookupError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy it again, or fit the model again.") from error


class _NewerError(Exception):
    """The file holds something that this release does not know."""


def _read_metadata(path: str) -> dict[str, Any]:
    """Read the header ourselves, since safetensors' errors do not tell a cut file from a foreign one."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        start = file.read(9)
        length = int.from_bytes(start[:8], "little")
        if size > 8 and (start[8:] != b"{" or length > _MAX_HEADER):
            hint = " It looks like torch.save's; torchheq opens no pickles." if start[:2] == b"PK" else ""
            raise ValueError(f"{path} is not a torchheq model: it is not a safetensors file.{hint}")
        needed = 8 + max(length, 2)
        if size >= needed:
            try:
                header = json.loads(b"{" + file.read(needed - 9))
                metadata = dict(header.pop("__metadata__", None) or {})
                needed += max((int(entry["data_offsets"][1]) for entry in header.values()), default=0)
            except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
                raise ValueError(f"{path} is damaged: its header cannot be read. Copy it again.") from None
    if size < needed:
        raise ValueError(f"{path} is truncated: it ends after {size} bytes. Copy or download it again.")
    return metadata


def _unsaveable(value: Any) -> TypeError:
    return TypeError(
        f"A model file holds torchheq's own classes only, but got a {type(value).__name__}. "
        "Call save(layer, path); store any other module by its state_dict."
    )


def _describe(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if not isinstance(value, torch.nn.Module):
        return value
    name = type(value).__name__
    if not isinstance(value, Component) or name not in REGISTRY or resolve(name) is not type(value):
        raise _unsaveable(value)
    return {"class": name, "arguments": {key: _describe(item) for key, item in value._config().items()}}


def _build(description: Any) -> Any:
    if isinstance(description, list):
        return [_build(item) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    if name not in REGISTRY:
        raise _NewerError(f"a class {name!r}, which this release lacks")
    config = {key: _build(item) for key, item in dict(description["arguments"]).items()}
    try:
        return resolve(name)._from_config(config)
    except TypeError as error:
        if "unexpected keyword" in str(error):
            raise _NewerError(f"an option that this release lacks ({error})") from None
        raise


def _restore(text: str, state: dict[str, Tensor]) -> Component:
    component = _build(json.loads(text))
    if not isinstance(component, Component):
        raise ValueError("its configuration names no layer")
    if any(tensor.dtype == torch.float64 for tensor in state.values()):
        for name, tensor in component.state_dict(keep_vars=True).items():
            tensor.data = tensor.data.to(state[name].dtype)
    component.load_state_dict(state)
    return component
