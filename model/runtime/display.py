"""How objects show in a notebook, which asks the object itself.

The layers that own such objects lie below the one that draws them. So they look the drawing up
here by its name, and `remlbench.notebook` fills in the table when the package is imported.
"""

from collections.abc import Callable
from typing import Any

html: dict[str, Callable[[Any], str]] = {}
