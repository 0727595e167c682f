"""The labels that a user names, where * stands for anything and brackets for themselves."""

import re
from collections.abc import Sequence

from remlbench.model.errors import InputError, suggest


def matching(patterns: str | Sequence[str], labels: Sequence[str]) -> list[str]:
    selected = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (found := matches(pattern, labels)):
            raise InputError(f"no parameter is '{pattern}'. {suggest(pattern, labels)}")
        selected += found
    return list(dict.fromkeys(selected))


def matches(pattern: str, labels: Sequence[str]) -> list[str]:
    regex = re.compile(".*".join(map(re.escape, pattern.split("*"))))
    return [label for label in labels if regex.fullmatch(label)]
