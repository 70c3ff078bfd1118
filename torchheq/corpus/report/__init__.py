"""The page that shows what a front end does to a corpus. Its interface is ``findings.report``.

Reading a corpus loads this package, so it imports nothing of ours itself.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any


class _Package(ModuleType):
    """The function ``torchheq.corpus.report`` has this package's name, and is what the attribute gives.

    Tools that find a dotted name by importing it, such as ``pkgutil.resolve_name`` and HyperPyYAML, get the
    package instead, so calling that must do the same.
    """

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return import_module(f"{__name__}.findings").report

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)


sys.modules[__name__].__class__ = _Package
