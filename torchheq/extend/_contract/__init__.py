"""The contract: what every layer promises, as checks that the package's tests and its users both run.

A check is a public function of ``values``, ``calls``, ``derivatives``, ``fitting``, ``life_cycle`` or
``streaming``. It takes a ``Subject``, and raises if the promise in its name is broken.
"""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from types import ModuleType

from torchheq.core.checks import run_checks
from torchheq.core.layer import FeatureLayer
from torchheq.extend._contract import calls, derivatives, fitting, life_cycle, streaming, values
from torchheq.extend._contract.subject import WIDTH, Subject


def checks_of(*modules: ModuleType) -> dict[str, Callable[[Subject], None]]:
    """The checks that some modules define, by name."""
    return {
        name: function
        for module in modules
        for name, function in vars(module).items()
        if inspect.isfunction(function) and function.__module__ == module.__name__ and name[0] != "_"
    }


def check_layer(make: Callable[[int], FeatureLayer], *, skip: Collection[str] = ()) -> None:
    """Hold a layer to the contract that the package's own layers keep, and raise if it breaks any of it.

    The contract is the list of promises in `FeatureLayer`. The checks run on the present back end, and fit the
    layer on a dozen short utterances.

    Args:
        make: A registered class, or a function, that builds a new layer for a number of features.
        skip: Names of checks to leave out.

    Raises:
        AssertionError: It names each broken promise, and its cause holds their tracebacks.
    """
    if isinstance(make, FeatureLayer) or not isinstance(layer := make(WIDTH), FeatureLayer):
        raise TypeError(
            "make must build a layer for a number of features, as `lambda size: MyLayer(size)` does."
        )
    subject = Subject(partial(make, WIDTH))
    subject.fitted()  # If this fails, every check would.
    checks = checks_of(values, calls, derivatives, fitting, life_cycle, streaming)
    run_checks(checks, subject, title=type(layer).__name__, skip=skip)
