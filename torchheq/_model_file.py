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

# The layer's tensors keep their names; another part's start with "part:", and no attribute has a colon.
_PREFIXES = {"layer": "", "extractor": "extractor:", "enhancer": "enhancer:"}
_AUDIO = [name for name, entry in REGISTRY.items() if entry.kind == "audio"]
_MAX_HEADER = 100_000_000  # The limit of the safetensors format.


class Model(NamedTuple):
    """What a model file holds."""

    layer: Any
    extractor: Any
    enhancer: Any
    version: int


def save(
    layer: Component,
    path: str | os.PathLike[str],
    *,
    extractor: Component | None = None,
    enhancer: Component | None = None,
) -> None:
    """Write a layer, with any layers inside it, to one safetensors file. It appears whole or not at all.

    Args:
        layer: Any of the package's layers, extractors or model adapters.
        path: The file to write or replace.
        extractor: The :class:`MFCC` or :class:`LogMel` that made the layer's features. With it,
            ``torchheq apply`` can run the model on audio.
        enhancer: The :class:`MMSELSA` that ran before the extractor.
    """
    parts = {"layer": layer, "extractor": extractor, "enhancer": enhancer}
    kinds = [type(part).__name__ for part in parts.values() if part is not None]
    if "RobustFrontEnd" in kinds and len(kinds) > 1:
        raise ValueError("RobustFrontEnd is a whole chain. Save it alone, with no extractor or enhancer.")
    metadata = {"format": "torchheq", "format_version": str(FORMAT_VERSION), "written_by": __version__}
    tensors = {}
    for name, part in parts.items():
        if part is None and name != "layer":
            continue
        if not isinstance(part, Component):
            raise _unsaveable(part)
        metadata[name] = json.dumps(_describe(part))
        for key, tensor in part.state_dict(prefix=_PREFIXES[name]).items():
            tensors[key] = tensor.cpu().clone(memory_format=torch.contiguous_format)
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str]) -> Any:
    """Read the layer that :func:`save` or ``torchheq fit`` wrote, onto the CPU. No pickle is run.

    Raises:
        ValueError: If the file is truncated, damaged, not a torchheq model, or from a newer release.
    """
    return read_model(path).layer


def read_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file's layer, its extractor and enhancer (or None) and its format version."""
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
        parts = []
        for name, prefix in _PREFIXES.items():
            own = (key for key in tensors if key[: key.find(":") + 1] == prefix)
            state = {key.removeprefix(prefix): tensors[key] for key in own}
            parts.append(_restore(metadata[name], state) if name in metadata or name == "layer" else None)
        layer, extractor, enhancer = parts
        return Model(layer, extractor, enhancer, version)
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


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


def _restore(text: str, state: dict[str, Tensor]) -> Component:
    """Build a component and load it. A large one is first checked against its file at no cost in memory."""
    sizes = [1, 1]

    def note_size(digits: str) -> int:
        sizes.append(int(digits))
        return sizes[-1]

    description = json.loads(text, parse_int=note_size)
    second, largest = sorted(sizes)[-2:]
    # The meta device takes a second to wake, so ordinary layers skip it. No argument sizes an audio module's state.
    large = largest**2 * second > 2**27 and description["class"] not in _AUDIO
    for device in ["meta", "cpu"] if large else ["cpu"]:
        with torch.device(device):
            component = _build(description)
        if not isinstance(component, Component):
            raise ValueError("its configuration names no layer")
        if _shapes(component.state_dict()) != _shapes(state):
            raise ValueError("its tensors do not match its configuration")
    if any(tensor.dtype == torch.float64 for tensor in state.values()):
        for name, tensor in component.state_dict(keep_vars=True).items():
            tensor.data = tensor.data.to(state[name].dtype)
    component.load_state_dict(state)
    return component
