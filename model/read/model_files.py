"""Model files, and the TOML of study files."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from remlbench.model.data import ModelFile
from remlbench.model.errors import InputError
from remlbench.model.read.text import decode, read_bytes

MAX_TOML_BYTES = 2**24


def load_model(source: str | os.PathLike[str] | Mapping[str, Any] | ModelFile) -> ModelFile:
    """A model file from its path or from a dict of the same shape."""
    if isinstance(source, ModelFile):
        return source
    if isinstance(source, Mapping):
        return ModelFile.parse(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a model is a file name, a dict with 'data' and 'model', or a ModelFile, "
            f"not a {type(source).__name__}"
        )
    path = Path(source)
    loaded = ModelFile.parse(read_toml(path), str(path))
    return loaded.model_copy(update={"data": loaded.data.resolved(path.absolute().parent)})


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A model or study file, in any encoding and with any line ends."""
    text = decode(read_bytes(Path(path), MAX_TOML_BYTES), str(path))
    # Text pasted from a web page or a word processor brings no-break spaces.
    text = text.replace("\u00a0", " ")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_cure(text, str(error))}") from None
    if not table:
        raise InputError(f"{path} is empty.")
    return table


def _cure(text: str, error: str) -> str:
    """The offending line, and what usually lies behind the parser's complaint."""
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else text.strip().split("\n")[-1]
    hints = {
        r"[“”‘’„]": 'Use straight quotes, ".',
        r'"[^"]*\\': "Write paths with forward slashes, or between single quotes.",
        r"=\s*(True|TRUE|False|FALSE)\b": "Write true and false in lower case.",
        r"=\s*-?(\d+,\d|\.\d)": "Write numbers with a decimal point after a digit, as in 0.5.",
        r"=\s*(?!true|false)[A-Za-z_]": "Put text between quotes.",
    }
    hint = next((f" {h}" for pattern, h in hints.items() if re.search(pattern, line[:200])), "")
    return f" The line is {line[:80]!r}.{hint}"
