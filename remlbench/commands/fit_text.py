"""Fits as plain text, for a terminal or a log."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from remlbench.estimators.fit import Fit
from remlbench.model.status import CONVERGED
from remlbench.model.terms.remarks import on_coefficients, on_relationships

# A wider matrix would wrap in a terminal, so only its diagonal is shown.
MOST_COLUMNS = 8
MOST_ROWS = 40
ABSENT = "-"
WIDTH = 100
TEST = ("statistic", "p_value", "distribution")

Labelled = Mapping[str, float]


def describe(fit: Fit) -> str:
    """The outcome, what the reader should know before quoting it, and the estimates."""
    parts = ["\n".join([*_outcome(fit), *_remarks(fit)]), *_estimates(fit.estimates, fit.se)]
    parts += [_random_errors(fit)] if fit.mc_error else []
    parts += [_intervals(fit)] if fit.latest_intervals else []
    parts += [_test(test.hypothesis, *(getattr(test, key) for key in TEST)) for test in fit.tests]
    return "\n\n".join(parts)


def comparison(compared: pd.DataFrame, names: Sequence[str]) -> str:
    """The models in the order given, with each one's distance from the lowest AIC and BIC."""
    rows = [["Model", "Status", "Parameters", "log L", "AIC", "ΔAIC", "BIC", "ΔBIC"]]
    for name, (_, row) in zip(names, compared.iterrows(), strict=True):
        values = [row["loglik"]]
        for criterion in ("aic", "bic"):
            values += [row[criterion], row[f"delta_{criterion}"]]
        counts = _number(row["parameters"], ".0f")
        rows.append([name, row["status"], counts, *(_number(v, ".2f") for v in values)])
    tests = [
        _test(f"{row['null']} within {name}", *(row[key] for key in TEST))
        for name, (_, row) in zip(names, compared.iterrows(), strict=True)
        if isinstance(row["null"], str)
    ]
    return "\n\n".join([table(rows, left=2), *tests])


def _test(hypothesis: str, statistic: float, p: float, distribution: str) -> str:
    hint = ", as with --replicates 999" * distribution.endswith("must be simulated")
    outcome = f"likelihood ratio {_number(statistic, '.3f')}" + f", p = {p:.2g}" * _exists(p)
    return f"Test of {hypothesis}: {outcome}\n" + textwrap.fill(
        f"The null distribution is {distribution}{hint}.", WIDTH
    )


def _intervals(fit: Fit) -> str:
    assert fit.latest_intervals is not None
    rows = [["Parameter", "Estimate", "Lower", "Upper"]]
    limits, title = dict(fit.latest_intervals), fit.latest_intervals.describe()
    if fit.covariances and fit.latest_intervals is fit.given_intervals and len(limits) > MOST_ROWS:
        # Nobody asked for these, and there is one for every pair of times.
        variances = {f"{k}[{p},{p}]" for k, own in _matrices(fit.estimates).items() for p in own}
        limits = {
            k: v for k, v in limits.items() if k in variances or "[" not in k or k[:3] == "h2["
        }
        title += " of the variances and heritabilities; --json has the others too."
    for label, ends in limits.items():
        shown = (f"{end}" if math.isinf(end) else _number(end) for end in ends)
        rows.append([label, _number(fit.estimates.get(label)), *shown])
    return f"{title}\n{table(rows)}"


def _random_errors(fit: Fit) -> str:
    """Of the labels that are least well determined, with a sampler's diagnostics."""
    order = sorted(fit.mc_error, key=lambda k: -fit.mc_error[k] / fit.se.get(k, math.inf))
    styles = {"effective_size": ("Effective size", ".0f"), "r_hat": ("R-hat", ".3f")}
    shown = {key: styles.get(key, (key, ".3g")) for key in fit.diagnostics}
    rows = [["Parameter", "Monte Carlo error", *(title for title, _ in shown.values())]]
    for label in (label for label in fit.mc_error if label in order[:MOST_COLUMNS]):
        more = (_number(fit.diagnostics[k].get(label), style) for k, (_, style) in shown.items())
        rows.append([label, _number(fit.mc_error[label], ".2g"), *more])
    return table(rows)


def _outcome(fit: Fit) -> list[str]:
    counts = ((fit.iterations, "iteration"), (fit.evaluations, "evaluation"))
    cost = [f"{count} {noun}{'s' * (count > 1)}" for count, noun in counts if count]
    if fit.estimates:
        cost.append(f"{_number(fit.seconds, '.2g')} s")
    if fit.engine and fit.evaluations:
        cost.append(f"{fit.engine} engine")
    lines = [f"{fit.estimator}: {fit.status}" + (f" ({', '.join(cost)})" if cost else "")]
    if fit.message not in ("", "; ".join(fit.boundary)):
        lines.append(fit.message)
    if _exists(fit.loglik):
        criteria = f"AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"
        lines.append(f"log L {fit.loglik:.4f}   {criteria}   parameters {fit.parameters}")
    return lines


def _remarks(fit: Fit) -> list[str]:
    terms = fit.problem.design.terms
    sizes = {name: terms[name].structure.size for name in fit.rank}
    remarks = {
        "At the boundary": fit.boundary,
        "Rank found": [f"{k} {rank} of {sizes[k]}" for k, rank in fit.rank.items() if sizes[k] > 1],
        "Fixed at zero, since no record bears on them": _first_few(fit.fixed_at_zero),
        "Aliased, so dropped from the fixed effects": _first_few(fit.aliased),
        "Cannot be told apart in these data, so given no standard error": fit.unidentified,
    }
    lines = [f"{title}: {'; '.join(items)}" for title, items in remarks.items() if items]
    if fit.estimates:
        about = on_relationships(fit.problem.design, terms, fit.estimates)
        lines += [*(textwrap.fill(f"{text}.", WIDTH) for text in about), *on_coefficients(terms)]
    if fit.out_of_space:
        lines.append("The estimates lie outside the parameter space.")
    if fit.estimates and fit.status not in CONVERGED:
        lines.append("Not converged: these are the values at which the estimator stopped.")
    return lines


def _first_few(names: list[str], most: int = 20) -> list[str]:
    return names if len(names) <= most else [*names[:most], f"{len(names) - most} more in --json"]


def _estimates(estimates: Labelled, se: Labelled) -> list[str]:
    """Small covariance matrices in full, the diagonals of large ones, then everything else."""
    rest, sections = dict(estimates), []
    diagonals: dict[tuple[str, ...], list[str]] = {}
    for name, points in _matrices(estimates).items():
        for a, b in itertools.combinations_with_replacement(points, 2):
            rest.pop(f"{name}[{a},{b}]", None)
            rest.pop(f"{name}.cor[{a},{b}]", None)
        if len(points) <= MOST_COLUMNS:
            sections.append(_matrix(name, points, estimates, se))
        else:
            diagonals.setdefault(tuple(points), []).append(name)
    if sections:
        key = "Covariances on and below the diagonal, correlations above it; (standard errors)."
        sections.insert(0, key)
    for shared, names in diagonals.items():
        columns = {name: [f"{name}[{p},{p}]" for p in shared] for name in names}
        if all(f"h2[{p}]" in rest for p in shared):
            columns["h2"] = [f"h2[{p}]" for p in shared]
        heading = "Variances and (standard errors); --json has covariances and correlations too."
        sections += [heading, _side_by_side("at", shared, columns, estimates, se)]
        rest = {label: v for label, v in rest.items() if label not in columns.get("h2", ())}

    eigenvalues: dict[str, list[str]] = {}
    for label in [label for label in rest if ".eigenvalue[" in label]:
        if rest.pop(label):
            eigenvalues.setdefault(label.partition(".eigenvalue[")[0], []).append(label)
    if rest:
        rows = [[label, _number(v), _number(se.get(label), ".3g")] for label, v in rest.items()]
        sections.append(table([["Parameter", "Estimate", "SE"], *rows]))
    if eigenvalues:
        count = min(max(map(len, eigenvalues.values())), MOST_COLUMNS)
        leading = {k: [f"{k}.eigenvalue[{i + 1}]" for i in range(count)] for k in eigenvalues}
        numbers = [str(i + 1) for i in range(count)]
        sections.append(_side_by_side("Eigenvalue", numbers, leading, estimates, se))
    return sections


def _side_by_side(
    corner: str, rows: Sequence[str], columns: dict[str, list[str]], values: Labelled, se: Labelled
) -> str:
    """`columns` hold a label for each row; each becomes its estimate and standard error."""
    cells = [[corner, *rows]]
    for name, labels in columns.items():
        cells.append([name, *(_number(values[k]) if k in values else "" for k in labels)])
        cells.append(["", *(_error(se.get(k), ".3g") if values.get(k) else "" for k in labels)])
    return table(list(zip(*cells, strict=True)))


def _error(value: float | None, form: str) -> str:
    return f"({_number(value, form)})" if _exists(value) else ""


def _matrices(estimates: Labelled) -> dict[str, list[str]]:
    """The points of each covariance matrix, read from its diagonal: a point may hold a comma."""
    points: dict[str, list[str]] = {}
    for label in estimates:
        name, _, inside = label.partition("[")
        point = inside[: (len(inside) - 1) // 2]
        if inside == f"{point},{point}]":
            points.setdefault(name, []).append(point)
    return {name: found for name, found in points.items() if len(found) > 1}


def _matrix(name: str, points: list[str], estimates: Labelled, se: Labelled) -> str:
    rows = [[name, *points]]
    for i, a in enumerate(points):
        cells = [(f"{name}[{b},{a}]", ".5g", ".3g") for b in points[: i + 1]]
        cells += [(f"{name}.cor[{a},{b}]", ".3f", ".3f") for b in points[i + 1 :]]
        # The blank after a value keeps its last digit above that of the error in brackets.
        rows.append(
            [a, *(f"{_number(estimates[k], f)} " if k in estimates else "" for k, f, _ in cells)]
        )
        errors = [_error(se.get(k), f) for k, _, f in cells]
        if any(errors):
            rows.append(["", *errors])
    rows[0][1:] = [f"{point} " for point in points]
    return table(rows)


def _exists(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _number(value: float | None, form: str = ".5g") -> str:
    """Significant figures, but whole numbers up to a billion in full: 1389808, not 1.3898e+06."""
    if value is None or not _exists(value):
        return ABSENT
    text = format(value, f"z#{form}").rstrip(".") if value or form.endswith("f") else "0"
    return f"{value:.0f}" if "e+" in text and abs(value) < 1e9 else text


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns two blanks apart, the first `left` of them aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = "<" * left + ">" * (len(widths) - left)
    lines = (
        "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
