"""From covariances between and within families to the terms of the model, and their labels.

Matrices travel as stacks over (trait, time): the estimate, then its errors (see `sampling`).
"""

import numpy as np

from remlbench.estimators.methods.variogram import space
from remlbench.estimators.methods.variogram.layout import Components, Layout
from remlbench.estimators.methods.variogram.nest import ratio
from remlbench.estimators.methods.variogram.times import interpolate, smooth
from remlbench.estimators.protocol import Unsupported
from remlbench.model.labels.covariances import Labeller, Part
from remlbench.model.labels.quantities import heritable, part_of

Stacks = dict[str, np.ndarray]


class Terms:
    """The method sees families and an environment, which is all the terms within a subject.

    The environment takes the name of those terms, as in `permanent+residual`. It is divided
    between them where it can be: one permanent term, and errors that are not correlated.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, design = layout, layout.design
        self.traits = len(design.traits)
        own = [name for name, term in design.terms.items() if term.within_subject]
        residual = design.terms["residual"]
        self.environment = "+".join(own)
        self.permanent = own[0] if len(own) == 2 and residual.by_row else None
        self.whole = [name for name in (layout.families.term, self.environment) if name]
        if layout.weighted and (len(own) > 1 if layout.rows is None else not residual.by_row):
            raise Unsupported("the variogram cannot tell which part of the environment is weighted")
        self.pairs = layout.subjects.pairs.sum(axis=0)
        self.same_time = self._same_time(len(layout.times))
        met = self._blocks(self.pairs).any(axis=(-2, -1), keepdims=True)
        self.never_met = self._matrix(np.broadcast_to(~met, self._blocks(self.pairs).shape))
        self._plan_labels()

    def divide(self, found: Components) -> Stacks:
        """Each term at the layout's own times."""
        layout = self.layout
        subject = np.where(self.never_met, 0.0, np.where(layout.blurred, np.nan, found.subject))
        environment = subject if found.row is None else subject + found.row
        stacks = dict(zip(self.whole[::-1], (environment, found.family), strict=False))
        if self.permanent:
            mixed = self.same_time & ~layout.repeated & ~self.never_met
            permanent = np.where(mixed, np.nan, subject)
            if not layout.design.terms[self.permanent].timed:
                size = len(layout.times)
                constant = self._average(permanent, self.pairs).repeat(size, 1).repeat(size, 2)
                permanent = np.where(mixed, constant, permanent)
            stacks[self.permanent] = permanent
            stacks["residual"] = np.where(self.same_time, environment - permanent, 0.0)
        return {name: stacks[name] for name in self.names}  # type: ignore[misc]

    def at(self, stacks: Stacks, times: np.ndarray, bandwidth: float | None) -> Stacks:
        """The stacks at other times; nothing is said of times outside the records' range."""
        own, recorded = self.layout.times, self.layout.design.times
        if not len(recorded) or (bandwidth is None and np.array_equal(times, own)):
            return stacks
        slack = 1e-9 * (recorded[-1] - recorded[0])
        beyond = (times < recorded[0] - slack) | (times > recorded[-1] + slack)
        moved = {}
        for name, stack in stacks.items():
            if bandwidth is None:
                blocks = interpolate(self._blocks(stack), own, times)
            else:
                blocks = self._smooth(stack, times, bandwidth, name != self.layout.families.term)
            blocks[..., beyond, :] = blocks[..., beyond] = np.nan
            moved[name] = self._matrix(blocks)
        if self.permanent:
            # Errors belong to one time, and must not spread to the covariances next to it.
            same = self._same_time(len(times))
            moved["residual"] = np.where(same, moved["residual"], 0.0)
            total, permanent = moved[self.environment], moved[self.permanent]
            moved[self.environment] = np.where(same | np.isnan(permanent), total, permanent)
        return moved

    def outside(self, stacks: Stacks) -> list[str]:
        variances = np.nan_to_num(sum(np.abs(stacks[name][0].diagonal()) for name in self.whole))
        scale = np.sqrt(np.where(variances > 0, variances, 1.0))
        return [name for name, stack in stacks.items() if space.is_outside(stack[0], scale)]

    def bend(self, stacks: Stacks) -> Stacks | None:
        """None if some covariance is unknown. The deviations stay those of the plain estimates."""
        known = [name for name, stack in stacks.items() if np.isfinite(stack[0]).all()]
        if not set(self.whole) <= set(known):
            return None
        divided = self.permanent in known
        names = [n for n in known if n != self.environment] if divided else self.whole
        bent = dict(zip(names, space.bend([stacks[name][0] for name in names]), strict=True))
        for name in bent.keys() - {self.layout.families.term}:
            bent[name] = np.where(self._traits_apart(len(bent[name])), 0.0, bent[name])
        if divided:
            bent["residual"] *= self._same_time(len(bent["residual"]) // self.traits)
            bent[self.environment] = bent[str(self.permanent)] + bent["residual"]
        # Zeros in a pattern other than blocks can undo the bending; `outside` will tell.
        return {
            name: np.concatenate([bent[name][None], stack[1:]]) if name in bent else stack
            for name, stack in stacks.items()
        }

    def label(self, reported: Stacks, averaged: Stacks) -> tuple[list[str], np.ndarray]:
        """Labels and their stack. Terms that the model holds constant come from `averaged` too."""
        columns = [
            labeller.values([reported[part.name] for part in labeller.parts])
            for labeller in self._labellers
        ]
        if self._constant:
            stacks = []
            for part in self._constant.parts:
                stack = averaged[part.name]
                k = stack.shape[1]
                weights = self.pairs if k == len(self.pairs) else np.ones((k, k))
                same = self._same_time(k // self.traits) if part.by_row else True
                stacks.append(self._average(stack, weights * same))
            columns.append(self._constant.values(stacks))
        return self._labels, np.concatenate(columns, axis=1)[:, self._columns]

    def _plan_labels(self) -> None:
        design = self.layout.design
        timed, times = len(design.times) > 0, design.report_times
        genetic = heritable(design, design.terms)

        def labeller(parts: list[Part], totals: bool) -> Labeller:
            share = {part.name: genetic[part.name] for part in parts if part.name in genetic}
            return Labeller(parts, design.traits, times, share, totals)

        self.names = list(self.whole)
        self._labellers = [labeller([Part(name, [""], timed) for name in self.whole], True)]
        if self.permanent:
            self.names += [self.permanent, "residual"]
            parts = [Part(self.permanent, [""], timed), Part("residual", [""], timed, by_row=True)]
            self._labellers.append(labeller(parts, False))
        labels = [label for each in self._labellers for label in each.labels]

        # A model's `genetic` or `h2` has no time in its name, and is an average over the times.
        parts = [part_of(term) for term in design.terms.values()]
        parts = [part for part in parts if part.name in self.names]
        constant = [part for part in parts if timed and not part.timed]
        self._constant = None
        if constant:
            complete = len(constant) == len(design.terms)
            self._constant = labeller(constant, complete)
            if design.model.report_at is None:
                taken = tuple(f"{part.name}.eigenvalue" for part in constant)
                labels = ["" if label.startswith(taken) else label for label in labels]
            labels += self._constant.labels
        first = {label: i for i, label in reversed(list(enumerate(labels))) if label}
        self._columns = np.array(sorted(first.values()))
        self._labels = [labels[i] for i in self._columns]

    def _smooth(self, stack: np.ndarray, at: np.ndarray, bandwidth: float, own: bool) -> np.ndarray:
        sizes = self.layout.subjects.sizes
        counts = self.pairs if own else np.sqrt(sizes).T @ np.sqrt(sizes)
        weights = self._blocks(np.where(np.isnan(stack[0]), 0.0, counts + self.never_met * own))
        blocks = self._blocks(stack)
        out = np.empty((len(stack), self.traits, self.traits, len(at), len(at)))
        for a, b in zip(*np.triu_indices(self.traits), strict=True):
            out[:, a, b] = smooth(blocks[:, a, b], weights[a, b], self.layout.times, at, bandwidth)
            mirrored = out[:, a, b].swapaxes(-2, -1)
            out[:, b, a] = mirrored if a != b else 0.5 * (out[:, a, b] + mirrored)
        return out

    def _average(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Over the times, for each pair of traits, of the values that exist."""
        apart = self._traits_apart(stack.shape[1])
        weights = self._blocks(np.where(np.isnan(stack[0]), 0.0, weights + apart))
        values = np.where(weights > 0, self._blocks(stack), 0.0)
        return ratio((values * weights).sum(axis=(-2, -1)), weights.sum(axis=(-2, -1)))

    def _traits_apart(self, points: int) -> np.ndarray:
        size, step = points // self.traits, len(self.layout.times)
        return self.never_met[::step, ::step].repeat(size, 0).repeat(size, 1)

    def _same_time(self, times: int) -> np.ndarray:
        return np.tile(np.eye(times, dtype=bool), (self.traits, self.traits))

    def _blocks(self, matrix: np.ndarray) -> np.ndarray:
        """(..., K, K) as (..., trait, trait, time, time)."""
        t, j = self.traits, matrix.shape[-1] // self.traits
        return matrix.reshape(*matrix.shape[:-2], t, j, t, j).swapaxes(-3, -2)

    def _matrix(self, blocks: np.ndarray) -> np.ndarray:
        k = self.traits * blocks.shape[-1]
        return blocks.swapaxes(-3, -2).reshape(*blocks.shape[:-4], k, k)
