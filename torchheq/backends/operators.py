"""Making a plain torch function an operator, whose faster versions profilers and ``torch.compile`` understand.

An operator is named after its file in ``functional/``. A back end is a package with ``check_device(device)``, which
raises unless it serves that device, and with a file of that name for each operator that it has. Its
``EXAMPLE_SIZE``, if any, is a batch's shape that crosses the edges of its blocks. An operator's file holds:

``forward(*arguments)``
    Returns the operator's result. Tensors may have any strides. A version with no ``backward`` may return
    ``NotImplemented`` to leave a call to torch.
``backward(grads, kept, needs, *arguments)``, optional
    Gets the gradient of each output, and the names of the arguments that need one. Returns a dictionary that has
    at least those. Without it, a call that needs a gradient runs in torch.
``kept(*arguments)``, optional
    Empty tensors in the shapes of what ``backward`` wants from ``forward``. That then takes ``keep=``, and if it
    is true returns those tensors after the outputs.
``DTYPES`` and ``GRADIENTS``, optional
    The dtypes that it takes, float32 and float64 by default, and the arguments whose gradients it can give.
``FURTHER_SIZES``, optional
    Other shapes of batch on which it must prove itself, because they take other code.

A backward pass that is itself differentiated takes the derivatives of the plain function instead.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from torchheq.backends import dispatch
from torchheq.backends.examples import Examples, assert_agree
from torchheq.backends.modes import PLAIN_TYPES, is_transformed, is_watched
from torchheq.compat.torch_names import is_batched_gradient

Function = TypeVar("Function", bound=Callable[..., Any])

OPERATORS: dict[str, "Operator"] = {}

_library = torch.library.Library("torchheq", "DEF")
_TYPES = {Tensor: "Tensor", Tensor | None: "Tensor?", int: "int", float: "float", bool: "bool"}


class Version(NamedTuple):
    """One back end's form of an operator. See the module's docstring."""

    forward: Callable[..., Any]
    backward: Callable[..., dict[str, Tensor]] | None = None
    kept: Callable[..., list[Tensor]] | None = None


def operator(
    examples: Callable[[Examples], Iterable[tuple[Any, ...]]],
    *,
    shapes: Callable[..., Sequence[Sequence[int]]] = lambda first, *_: [first.shape],
    in_torch: Version | None = None,
) -> Callable[[Function], Function]:
    """Let back ends replace a function of tensors and numbers, which is then called without keywords.

    Args:
        examples: Makes small, awkward arguments, on which a back end must match the function before it is used.
        shapes: The shape of each output, from the arguments. Outputs have the dtype of the first argument.
        in_torch: A written-out backward pass in plain torch, if autograd's would take too much memory.
    """

    def decorate(plain: Function) -> Function:
        definition = Operator(plain, examples, shapes, in_torch)
        name, names, forward = definition.name, definition.names, definition.forward
        has_backward = in_torch is not None

        @wraps(plain)
        def call(*arguments: Any) -> Any:
            tensors = [item for item in arguments if isinstance(item, Tensor)]
            is_tracked = torch.is_grad_enabled() and True in [tensor.requires_grad for tensor in tensors]
            needs = _needs(names, arguments) if is_tracked else ()
            backend = dispatch.choose(name, tensors, needs)
            if backend is None or (backend == "torch" and not (needs and has_backward)):
                return plain(*arguments)
            # The way through torch's dispatcher takes longer than a GPU's kernel, so it is kept for those who look.
            if is_watched() or tensors[0].is_meta:
                outputs = forward(*arguments, backend, len(needs) > 0)[: len(shapes(*arguments))]
            elif needs:
                outputs = definition.eager.apply(*arguments, backend, needs)
            else:
                outputs = definition.run(*arguments, backend, False)
            return outputs[0] if len(outputs) == 1 else tuple(outputs)

        return cast(Function, call)

    return decorate


def _needs(names: Sequence[str], arguments: Sequence[Any]) -> tuple[str, ...]:
    pairs = zip(names, arguments, strict=True)
    return tuple([name for name, item in pairs if isinstance(item, Tensor) and item.requires_grad])


def _as_list(result: Any) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else list(result)


class Operator:
    """A plain function, and the pair of torch operators that run its other versions forward and backward."""

    def __init__(
        self,
        plain: Callable[..., Any],
        examples: Callable[[Examples], Iterable[tuple[Any, ...]]],
        shapes: Callable[..., Sequence[Sequence[int]]],
        in_torch: Version | None,
    ) -> None:
        parameters = inspect.signature(plain).parameters
        self.name, self.names = plain.__module__.rpartition(".")[2], tuple(parameters)
        self.plain, self.examples, self.shapes, self.in_torch = plain, examples, shapes, in_torch
        inputs = ", ".join(f"{_TYPES[item.annotation]} {name}" for name, item in parameters.items())
        self.forward = _define(self.name, f"{inputs}, str backend, bool keep", self.run, self._fake)
        self.backward = _define(
            f"{self.name}_backward",
            f"Tensor[] grads, Tensor[] kept, {inputs}, str backend, str needs",
            self.run_backward,
            self._fake_backward,
        )
        torch.library.register_autograd(
            self.forward, self._differentiate, setup_context=self._save, lib=_library
        )
        methods = {
            "forward": staticmethod(self._run_eagerly),
            "backward": staticmethod(self._differentiate_eagerly),
        }
        self.eager: Any = type(f"torchheq_{self.name}", (torch.autograd.Function,), methods)
        OPERATORS[self.name], dispatch.CHECKS[self.name] = self, self._check

    def version(self, backend: str) -> Version:
        return cast(Version, self.in_torch) if backend == "torch" else _version(backend, self.name)

    def run(self, *inputs: Any) -> list[Tensor]:
        """What the forward torch operator does."""
        *arguments, backend, keep = inputs
        forward, _, kept = self.version(backend)
        result = forward(*arguments, keep=keep) if kept else forward(*arguments)
        result = self.plain(*arguments) if result is NotImplemented else result
        return [tensor.contiguous() for tensor in _as_list(result)]

    def run_backward(self, grads: list[Tensor], kept: list[Tensor], *inputs: Any) -> list[Tensor]:
        """What the backward torch operator does."""
        *arguments, backend, joined = inputs
        backward, needs = cast(Callable[..., Any], self.version(backend).backward), tuple(joined.split())
        gradients = backward(grads, kept, needs, *arguments)
        return [gradients[name].contiguous() for name in needs]

    def _run_eagerly(self, ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        """The forward torch operator as a plain ``autograd.Function``, whose last input names what needs a gradient."""
        *arguments, backend, needs = inputs
        results = self.run(*arguments, backend, True)
        return tuple(results[: self._remember(ctx, arguments, backend, needs, results)])

    def _differentiate_eagerly(self, ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        return self._differentiate(ctx, incoming)

    def _fake(self, *inputs: Any) -> list[Tensor]:
        *arguments, backend, keep = inputs
        kept = self.version(backend).kept
        outputs = [arguments[0].new_empty(shape) for shape in self.shapes(*arguments)]
        return outputs + (kept(*arguments) if keep and kept else [])

    def _fake_backward(self, grads: list[Tensor], kept: list[Tensor], *inputs: Any) -> list[Tensor]:
        needed = [inputs[self.names.index(name)] for name in inputs[-1].split()]
        return [tensor.new_empty(tensor.shape) for tensor in needed]

    def _save(self, ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
        *arguments, backend, _ = inputs
        count = self._remember(ctx, arguments, backend, _needs(self.names, arguments), output)
        ctx.mark_non_differentiable(*output[count:])

    def _remember(
        self, ctx: Any, arguments: list[Any], backend: str, needs: tuple[str, ...], results: list[Tensor]
    ) -> int:
        """Keep what the backward pass needs, and return how many of ``results`` are outputs."""
        ctx.backend, ctx.needs, ctx.shapes = backend, needs, self.shapes(*arguments)
        tensors = [item if isinstance(item, Tensor) else None for item in arguments]
        ctx.numbers = [
            item if tensor is None else None for item, tensor in zip(arguments, tensors, strict=True)
        ]
        ctx.save_for_backward(*tensors, *results[len(ctx.shapes) :])
        ctx.set_materialize_grads(False)
        return len(ctx.shapes)

    def _differentiate(self, ctx: Any, incoming: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(self.names)
        arguments = [
            number if tensor is None else tensor for number, tensor in zip(ctx.numbers, saved, strict=False)
        ]
        grads = [
            arguments[0].new_zeros(shape) if grad is None else grad
            for grad, shape in zip(incoming, ctx.shapes, strict=False)
        ]
        batched = any(map(is_batched_gradient, grads))  # As by is_grads_batched.
        if torch.is_grad_enabled() or batched or is_transformed(*grads):
            results = self._plain_gradients(grads, ctx.needs, arguments)
        else:
            is_plain = not (is_watched() or grads[0].is_meta) and type(grads[0]) in PLAIN_TYPES
            backward = self.run_backward if is_plain else self.backward
            results = backward(grads, saved[count:], *arguments, ctx.backend, " ".join(ctx.needs))
        gradients = dict(zip(ctx.needs, results, strict=True))
        return *map(gradients.get, self.names), None, None

    def _plain_gradients(self, grads: list[Tensor], needs: Sequence[str], arguments: Sequence[Any]) -> Any:
        named, again = dict(zip(self.names, arguments, strict=True)), torch.is_grad_enabled()
        with torch.enable_grad():
            # One argument may depend on another. Views of them do not, so no path is counted twice.
            views = {name: named[name].view_as(named[name]) for name in needs}
            outputs = _as_list(self.plain(*(named | views).values()))
        live = [index for index, output in enumerate(outputs) if output.requires_grad]
        if not live:
            return [torch.zeros_like(view) for view in views.values()]
        return torch.autograd.grad(
            [outputs[index] for index in live],
            list(views.values()),
            [grads[index] for index in live],
            create_graph=again,
            materialize_grads=True,
        )

    def _check(self, backend: str, device: torch.device, dtype: torch.dtype, needs: tuple[str, ...]) -> bool:
        """See ``dispatch.CHECKS``. The version must match the plain function, which runs on the CPU."""
        package, has_values = import_module(f"torchheq.backends.{backend}"), device.type != "meta"
        if has_values:
            package.check_device(device)
        if not find_spec(f"torchheq.backends.{backend}.{self.name}"):
            return False
        file = import_module(f"torchheq.backends.{backend}.{self.name}")
        gradients = getattr(file, "GRADIENTS", self.names) if hasattr(file, "backward") else ()
        if dtype not in getattr(file, "DTYPES", (torch.float32, torch.float64)) or set(needs) - set(
            gradients
        ):
            return False
        sizes = getattr(package, "EXAMPLE_SIZE", None), *getattr(file, "FURTHER_SIZES", ())
        for source in [Examples(dtype, size) for size in sizes] if has_values else ():
            for arguments in self.examples(source):
                given = tuple(name for name in needs if arguments[self.names.index(name)] is not None)
                self._compare(backend, partial(_moved, device=device), source, arguments, given)
        return True

    def _compare(
        self, backend: str, move: Callable[..., Any], source: Examples, arguments: Any, needs: tuple[str, ...]
    ) -> None:
        pairs = zip(self.names, arguments, strict=True)
        leaves = [item.detach().requires_grad_() if name in needs else item for name, item in pairs]
        with torch.enable_grad():
            expected = _as_list(self.plain(*leaves))
            grads = [source.random(*output.shape) for output in expected] if needs else []
            if needs:  # Given the outputs' gradients in place of one number, torch would import SymPy.
                wanted = [leaves[self.names.index(name)] for name in needs]
                parts = [(output * grad).sum() for output, grad in zip(expected, grads, strict=True)]
                total = sum(parts, 0 * wanted[0].sum())  # Perhaps no output depends on them.
                expected += torch.autograd.grad(total, wanted, materialize_grads=True)
        with torch.no_grad():
            results = self.run(*move(arguments), backend, bool(needs))
            count = len(expected) - len(needs)
            actual, kept = results[:count], results[count:]
            if needs:
                actual += self.run_backward(move(grads), kept, *move(arguments), backend, " ".join(needs))
            assert_agree(self.name, actual, expected)


def _moved(items: Iterable[Any], device: torch.device) -> list[Any]:
    return [item.to(device) if isinstance(item, Tensor) else item for item in items]


@cache
def _version(backend: str, name: str) -> Version:
    file = import_module(f"torchheq.backends.{backend}.{name}")
    return Version(file.forward, getattr(file, "backward", None), getattr(file, "kept", None))


def _define(name: str, inputs: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    _library.define(f"{name}({inputs}) -> Tensor[]")
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchheq::{name}", fake, lib=_library)
    return getattr(torch.ops.torchheq, name).default
