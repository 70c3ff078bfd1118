"""Model files: one safetensors file with a layer's state, and its configuration as JSON in the header."""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchheq import __version__
from torchheq.audio.front_end import FrontEnd
from torchheq.audio.steps import is_enhancer
from torchheq.compat.loaders import is_sharded
from torchheq.core.layer import FeatureLayer
from torchheq.core.module import Module, digest
from torchheq.core.registry import EXTENSIONS, REGISTRY, resolve
from torchheq.files.atomic import atomic_write

FORMAT_VERSION = 1

# The layer's tensors keep their names; another part's start with "part:", and no attribute has a colon.
_PREFIXES = {"layer": "", "extractor": "extractor:", "enhancer": "enhancer:"}
_AUDIO = [name for name, entry in REGISTRY.items() if entry.kind == "audio"]
_CHECKED = ("format", "format_version", "written_by", *_PREFIXES)  # Other tools may add to the header.
_HASH = "sha256:"
_MAX_HEADER = 100_000_000  # The limit of the safetensors format.


class Model(NamedTuple):
    """What a model file holds."""

    layer: Any
    extractor: Any
    enhancer: Any
    version: int


def save(
    layer: Module,
    path: str | os.PathLike[str],
    *,
    extractor: Module | None = None,
    enhancer: Module | None = None,
) -> None:
    """Write a layer or a front end to one safetensors file, with a checksum. It appears whole or not at all.

    :func:`load` reads it back. For other programs that would read it, the tensors are the ``state_dict``, and the
    header's metadata has these keys:

    - ``format`` is ``torchheq``, ``format_version`` is 1, and ``written_by`` names the release.
    - ``layer``, and any ``extractor`` and ``enhancer``, are JSON of the form ``{"class": ..., "arguments": {...}}``,
      nested for inner layers. A class of your own has ``"extension"`` in the place of ``"class"``.
    - ``checksum`` is the SHA-256 of those keys and of each tensor's name, dtype, shape and bytes. A file without
      one loads unchecked.

    Args:
        layer: Any of the package's front ends, layers, extractors or model adapters, or a class of your own
            that :func:`torchheq.extend.register` knows.
        path: The file to write or replace.
        extractor: The :class:`MFCC` or :class:`LogMel` that made the layer's features. With it,
            ``torchheq apply`` can run the model on audio.
        enhancer: The :class:`MMSELSA` or :class:`WaveformHEQ` that ran before the extractor.
    """
    parts = {"layer": layer, "extractor": extractor, "enhancer": enhancer}
    for part in parts.values():
        if isinstance(part, FrontEnd) and not (extractor is None and enhancer is None):
            raise ValueError(
                f"{type(part).__name__} is a whole chain. Save it alone, with no extractor or enhancer."
            )
    metadata = {"format": "torchheq", "format_version": str(FORMAT_VERSION), "written_by": __version__}
    tensors = {}
    for name, part in parts.items():
        if part is None and name != "layer":
            continue
        if not isinstance(part, Module):
            raise _unsaveable(part)
        metadata[name] = json.dumps(_describe(part))
        for key, tensor in part.state_dict(prefix=_PREFIXES[name]).items():
            if tensor.is_meta or is_sharded(tensor):
                raise ValueError(
                    f"{key} is {'on the meta device' if tensor.is_meta else 'sharded'}, so its values are not "
                    "here to save. Load the model's full state_dict into a new layer, and save that."
                )
            tensors[key] = tensor.cpu().clone(memory_format=torch.contiguous_format)
    metadata["checksum"] = _checksum(metadata, tensors)
    with atomic_write(path) as file:
        file.write(_in_fixed_order(safetensors.torch.save(tensors, metadata)))


def _in_fixed_order(content: bytes) -> bytes:
    """Sort the header's metadata, which safetensors shuffles, so that equal models are equal files."""
    end = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:end])
    header["__metadata__"] = dict(sorted(header["__metadata__"].items()))
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text + content[end:]


def save_parts(front: FrontEnd, path: str | os.PathLike[str]) -> None:
    """Write a front end as ``torchheq fit`` does: so that :func:`load` gives its layer."""
    if type(front) is FrontEnd:
        save(front._layer, path, extractor=front.extractor, enhancer=front.enhancer)
    else:
        save(front, path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the layer that :func:`save` or ``torchheq fit`` wrote, onto the CPU. No pickle is run.

    A front end that was given to :func:`save` comes back whole. If the file holds an extractor or an enhancer
    beside a layer, as those of ``torchheq fit`` do, only the layer is returned. :func:`load_front_end` joins them
    all.

    Raises:
        ValueError: If the file is truncated, damaged, not a torchheq model, or from a newer release.
    """
    return read_model(path).layer


def load_front_end(path: str | os.PathLike[str]) -> FrontEnd:
    """Read a model file as a :class:`FrontEnd`, with whatever enhancer, extractor and layers it holds.

    A model that was fitted on features has no extractor, so its front end takes features.

    Raises:
        ValueError: As :func:`load` does, or if the file holds a model adapter.
    """
    main, extractor, enhancer, _ = read_model(path)
    if isinstance(main, FrontEnd):
        return main
    try:
        if extractor is None and not isinstance(main, FeatureLayer) and hasattr(main, "sample_rate"):
            if hasattr(main, "num_features") and not is_enhancer(main):
                return FrontEnd(main, enhancer=enhancer)
            if enhancer is None:
                return FrontEnd(None, enhancer=main)
        if not isinstance(main, FeatureLayer):
            raise ValueError(f"it is a {type(main).__name__}, which does not transform features.")
        return FrontEnd(extractor, main, enhancer=enhancer)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is not a front end: {error} Open it with torchheq.load."
        ) from None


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
        _verify(metadata, tensors)
        parts = []
        for name, prefix in _PREFIXES.items():
            own = (key for key in tensors if key[: key.find(":") + 1] == prefix)
            state = {key.removeprefix(prefix): tensors[key] for key in own}
            parts.append(_restore(metadata[name], state) if name in metadata or name == "layer" else None)
        layer, extractor, enhancer = parts
        return Model(layer, extractor, enhancer, version)
    except _NewerError as error:
        raise ValueError(f"{path} is from a newer torchheq: it has {error}. Upgrade torchheq.") from None
    except _UnregisteredError as error:
        raise ValueError(
            f"{path} holds a {error}, which is not part of torchheq. Before loading, import the code that defines "
            "that class and passes it to torchheq.extend.register."
        ) from None
    except (LookupError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy it again, or fit the model again.") from error


class _NewerError(Exception):
    """The file holds something that this release does not know."""


class _UnregisteredError(Exception):
    """The file holds a user's class that this program has not registered."""


def _checksum(metadata: dict[str, str], tensors: dict[str, Tensor]) -> str:
    names = sorted(tensors)
    layout = [(name, str(tensors[name].dtype), list(tensors[name].shape)) for name in names]
    return _HASH + digest(json.dumps([metadata, layout], sort_keys=True), [tensors[name] for name in names])


def _verify(metadata: dict[str, str], tensors: dict[str, Tensor]) -> None:
    """The first release wrote no checksum. Its value gives away one whose name is damaged."""
    if "checksum" in metadata or any(value.startswith(_HASH) for value in metadata.values()):
        ours = {key: metadata[key] for key in _CHECKED if key in metadata}
        if metadata.get("checksum") != _checksum(ours, tensors):
            raise ValueError("its contents do not match their checksum")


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
        f"A model file holds torchheq's classes and registered ones, but got a {type(value).__name__}. Call "
        "save(layer, path). Pass a layer of your own to torchheq.extend.register first, and store any other "
        "module by its state_dict."
    )


def _describe(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if not isinstance(value, torch.nn.Module):
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError(
            "A model file holds arguments that are numbers, strings, None, layers or lists of them, but got a "
            f"{type(value).__name__}. Convert it in the constructor, or keep it as state."
        )
    cls = type(value)
    # Users' classes have names of their own, so that none can clash with a class of a later release.
    names = [{"extension": name} for name, known in EXTENSIONS.items() if known is cls]
    if cls.__name__ in REGISTRY and resolve(cls.__name__) is cls:
        names = [{"class": cls.__name__}]
    if not isinstance(value, Module) or not names:
        raise _unsaveable(value)
    return {**names[0], "arguments": {key: _describe(item) for key, item in value._config().items()}}


def _build(description: Any) -> Any:
    if isinstance(description, list):
        return [_build(item) for item in description]
    if not isinstance(description, dict):
        return description
    is_ours = "extension" not in description
    name = description["class" if is_ours else "extension"]
    if is_ours and name not in REGISTRY:
        raise _NewerError(f"a class {name!r}, which this release lacks")
    if not is_ours and name not in EXTENSIONS:
        raise _UnregisteredError(repr(name))
    config = {key: _build(item) for key, item in dict(description["arguments"]).items()}
    try:
        return (resolve(name) if is_ours else EXTENSIONS[name])._from_config(config)
    except TypeError as error:
        if is_ours and "unexpected keyword" in str(error):
            raise _NewerError(f"an option that this release lacks ({error})") from None
        raise


def _sizes(description: Any) -> Iterator[int]:
    """The integers that may size a tensor. No argument sizes an audio module's own state."""
    if isinstance(description, int):
        yield description
    elif isinstance(description, list):
        for item in description:
            yield from _sizes(item)
    elif isinstance(description, dict):
        is_audio = description.get("class") in _AUDIO
        arguments = dict(description.get("arguments", {})).values()
        yield from _sizes([item for item in arguments if not (is_audio and isinstance(item, int))])


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


def _restore(text: str, state: dict[str, Tensor]) -> Module:
    """Build a component and load it. A large one is first checked against its file at no cost in memory."""
    description = json.loads(text)
    second, largest = sorted([1, 1, *_sizes(description)])[-2:]
    # The meta device takes a second to wake, so ordinary layers skip it.
    for device in ["meta", "cpu"] if largest**2 * second > 2**27 else ["cpu"]:
        with torch.device(device):
            component = _build(description)
        if not isinstance(component, Module):
            raise ValueError("its configuration names no layer")
        for name, part in component.named_modules(remove_duplicate=False):
            if isinstance(part, Module):
                part._upgrade_state(state, name and f"{name}.")
        if _shapes(component.state_dict()) != _shapes(state):
            raise ValueError("its tensors do not match its configuration")
    if any(tensor.dtype == torch.float64 for tensor in state.values()):
        for name, tensor in component.state_dict(keep_vars=True).items():
            tensor.data = tensor.data.to(state[name].dtype)
    component.load_state_dict(state)
    return component
