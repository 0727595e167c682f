"""Short names that tell several models apart."""

from collections.abc import Sequence
from pathlib import Path

from remlbench.model.spec import Model, Term


def names_of_files(paths: Sequence[Path]) -> list[str]:
    """The files' names, else their folders', else their places and paths."""
    for names in ([p.stem for p in paths], [p.absolute().parent.name for p in paths]):
        if len(set(names)) == len(paths):
            return names
    return [f"{number}: {path}" for number, path in enumerate(paths, 1)]


def names_of_models(models: Sequence[Model], files: Sequence[Path | None]) -> list[str]:
    """By their files if each has its own, and else by their terms and whatever differs in them."""
    if None not in files and len(set(files)) == len(files):
        return names_of_files([file for file in files if file])
    forms = [{name: _form(term) for name, term in model.terms.items()} for model in models]
    differ = {
        name for own in forms for name in own if len({f.get(name, own[name]) for f in forms}) > 1
    }
    return [
        " + ".join(name + form * (name in differ) for name, form in own.items()) for own in forms
    ]


def _form(term: Term) -> str:
    words = [term.relationship, term.basis, term.correlation, term.order and f"order {term.order}"]
    words += [
        term.structure * (term.structure != "unstructured"),
        term.rank and f"rank {term.rank}",
    ]
    words += [f"{term.variance.form} variance"] if term.variance else []
    words += [term.effects, f"on {' and '.join(term.traits)}" if term.traits else ""]
    return f" ({', '.join(map(str, filter(None, words)))})" * any(words)
