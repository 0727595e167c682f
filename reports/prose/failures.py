"""The fits that went wrong, grouped by cause, each with the command that replays it."""

import re
from dataclasses import dataclass

import numpy as np

from remlbench.reports.results import Results
from remlbench.reports.text import count, percent
from remlbench.studies.fit_record import shortened
from remlbench.studies.run.replay import replay_command

STATUSES = {
    "failed": "failed",
    "timeout": "ran out of time",
    "stalled": "stalled",
    "max_iterations": "reached the limit on iterations",
    "unsupported": "had a model that the estimator does not support",
}
SHORT = "claimed to converge short of the best known maximum"
MOST_CAUSES = 3
MOST_COMMANDS = 50
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


@dataclass
class Failure:
    estimator: str
    what: str
    message: str
    commands: list[str]
    others: str


def failures(study: Results) -> list[Failure]:
    """The gravest first. Messages that differ only in their numbers are one cause."""
    kinds = {what: study.ended(status) for status, what in STATUSES.items()}
    kinds[SHORT] = np.logical_and(*study.event("false_convergence_rate")) & ~study.read(
        "incomplete"
    )
    messages = study.read("message")
    found = []
    for what, fits in kinds.items():
        for e in np.flatnonzero(fits.any((1, 2))):
            where = np.argwhere(fits[e])
            texts = messages[e][fits[e]] if "message" in study.dataset else np.full(len(where), "")
            causes = _causes(texts if what != SHORT else np.full(len(where), ""))
            for cause, members in enumerate(causes):
                text = "" if what == SHORT else str(texts[members[0]])
                if cause == MOST_CAUSES:
                    text = f"Other causes, such as: {text}"
                found.append(_failure(study, int(e), what, text, where[members]))
    return found


def _causes(texts: np.ndarray) -> list[list[int]]:
    """The commonest causes, then all the others together."""
    shapes = {text: _NUMBER.sub("#", text) for text in set(texts.tolist())}
    groups: dict[str, list[int]] = {}
    for i, text in enumerate(texts.tolist()):
        groups.setdefault(shapes[text], []).append(i)
    ordered = sorted(groups.values(), key=len, reverse=True)
    rest = [i for group in ordered[MOST_CAUSES:] for i in group]
    return ordered[:MOST_CAUSES] + [rest] * bool(rest)


def _failure(study: Results, e: int, what: str, message: str, where: np.ndarray) -> Failure:
    replicates = study.dataset["replicate"].to_numpy()
    # A model that is declined is declined for every replicate alike.
    most = 1 if what == STATUSES["unsupported"] else MOST_COMMANDS
    commands = [
        replay_command(study.dataset, study.numbers[s], int(replicates[r]), study.estimators[e])
        for s, r in where[:most]
    ]
    share = percent(len(where) / study.attempted[e].sum())
    text = f"{count(len(where), 'fit')} ({share}) {what}"
    if len(study.names) > 1:
        text += f", in {len(set(where[:, 0])):,} of {len(study.names):,} scenarios"
    others = f"Replay the other {len(where) - 1:,}"
    if len(where) > len(commands):
        others = f"Replay {len(commands) - 1} more (results.nc has the status of every fit)"
    return Failure(study.estimators[e], f"{text}.", shortened(message, 600), commands, others)
