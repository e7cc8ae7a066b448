"""Tell whether a multi-class queue is stable, also when preempted work restarts.

The names in ``__init__.pyi`` are the whole public interface. Editors and type checkers read them there.
At run time they load on first use, so that importing the package, and ``stabilize --help``, stay quick.
"""

from importlib import import_module
from typing import Any

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("stabilize-queues")
    return _public(name)
