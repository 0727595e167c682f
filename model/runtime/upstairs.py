"""What an object needs from the layers above its own, which fill in this table.

A notebook asks a fit to draw itself, and a fit's bootstrap is a study.
"""

from collections.abc import Callable
from typing import Any

calls: dict[str, Callable[..., Any]] = {}
