"""The core's way to the packages that come with it. They import the core, and are loaded on first use.

`companions.reports` is `postcard_reports`, and so on. Hooks serve where anyone may add a component, and this where a
released name or method has its code in such a package.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

__all__ = ["lent", "models", "reports", "scores", "subgroups"]

if TYPE_CHECKING:
    import postcard_models as models
    import postcard_reports as reports
    import postcard_scores as scores
    import postcard_subgroups as subgroups
else:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return importlib.import_module(f"postcard_{name}")


def lent(module: str, names: Mapping[str, Sequence[str]]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A `__getattr__` and a `__dir__` by which a `module` offers the `names` of other packages."""
    homes = {name: package for package, own in names.items() for name in own}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return find, lambda: sorted({*vars(sys.modules[module]), *homes})
