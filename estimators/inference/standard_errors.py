"""Standard errors by the delta method, and which values the data cannot tell apart."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import null_space

from remlbench.estimators.inference.absorbed import without_absorbed
from remlbench.estimators.likelihood.surface import Likelihood, Point, engine_for
from remlbench.estimators.starts.moments import Moments
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import MatrixBlock, State, canonical

SINGULAR = 1e-11
"""An eigenvalue of the information, on the scale of correlations, that counts as zero."""
FAINT = 1e-3
"""Less information than this, in units of the phenotypic variance, may be rounding error."""
SURE = 1e-22
"""A sampling variance below this share of the estimate's square is none."""


@functools.cache
def symmetric_basis(size: int, rank: int | None = None) -> Array:
    """Orthonormal symmetric matrices, one for each element of the first `rank` rows."""
    i, j = np.triu_indices(size)
    i, j = i[i < (rank or size)], j[i < (rank or size)]
    basis = np.zeros((len(i), size, size))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return basis


def tangents_at(design: Design, state: State, metrics: Sequence[Any]) -> list[Array]:
    """Directions that span the model at a state, in units of the phenotypic covariances.

    They ignore the edge of the parameter space, so that an estimate of zero has the standard
    error of an unconstrained one and not a standard error of zero.
    """
    tangents = []
    for block, value, metric in zip(design.blocks, state, metrics, strict=True):
        if not isinstance(block, MatrixBlock):
            tangents.append(np.eye(block.count))
        elif block.partly_held or (not block.informed.all() and block.rank == block.size):
            sd = np.sqrt(metric.diagonal())
            wanted = (block.free & block.informed)[np.triu_indices(block.size)]
            tangents.append(symmetric_basis(block.size)[wanted] * np.outer(sd, sd))
        elif block.size == 1:
            tangents.append(metric[None])
        else:
            T = canonical(value, metric)[1]
            tangents.append(T @ symmetric_basis(block.size, block.rank) @ T.T)
    return tangents


def _spectrum(information: Array) -> tuple[Array, Array]:
    """Eigenvalues on the scale of correlations, and their directions in the coordinates."""
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-9))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return values, vectors / scale[:, None]


def _expected_spectrum(point: Point, tangents: Sequence[Array]) -> tuple[Array, Array]:
    information = point.expected_information(tangents)
    return _spectrum(without_absorbed(information, point.likelihood.design, point.state, tangents))


def _variances(spectrum: tuple[Array, Array], slopes: Array) -> tuple[Array, Array]:
    """The variance of each label, and whether it moves where the likelihood is flat."""
    values, vectors = spectrum
    moves = (vectors.T @ slopes) ** 2
    flat = values < SINGULAR
    variances = (1 / values[~flat]) @ moves[~flat]
    if not flat.any():
        return variances, np.zeros(len(variances), dtype=bool)
    unit = vectors[:, flat] / np.linalg.norm(vectors[:, flat], axis=0)
    lost = ((unit.T @ slopes) ** 2).sum(axis=0) > 1e-8 * (slopes**2).sum(axis=0)
    return np.where(lost, np.nan, variances), lost


def _given(spectrum: tuple[Array, Array], slopes: Array, held: list[int]) -> tuple[Array, Array]:
    """The same, in the directions that leave the `held` labels as they are."""
    values, vectors = spectrum
    normals = np.nan_to_num(slopes[:, held].T @ vectors)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    along = null_space(normals, rcond=1e-6)
    values, turn = np.linalg.eigh(along.T * values @ along)
    variances, lost = _variances((values, vectors @ along @ turn), slopes)
    return np.where(variances > 1e-14 * ((vectors.T @ slopes) ** 2).sum(axis=0), variances, 0), lost


@dataclass
class Description:
    estimates: dict[str, float]
    se: dict[str, float]
    unidentified: list[str]


def describe(point: Point, metrics: Sequence[Any]) -> Description:
    """The labelled estimates at a point, with standard errors from the average information."""
    design = point.likelihood.design
    tangents = tangents_at(design, point.state, metrics)
    stack = design.report.values(point.state, tangents)
    information = point.average_information(tangents)
    spectrum = _spectrum(information)
    if spectrum[0].min(initial=1.0) * information.diagonal().min(initial=1.0) < FAINT:
        spectrum = _spectrum(without_absorbed(information, design, point.state, tangents))
    if (spectrum[0] < SINGULAR).any():
        # The average information is also singular when a term has few levels for its traits.
        spectrum = _expected_spectrum(point, tangents)
    with np.errstate(all="ignore"):
        variances, lost = _variances(spectrum, stack[1:])
        if held := [design.labels.index(label) for label in design.model.hold]:
            variances, lost = _given(spectrum, stack[1:], held)
        # A value that is held, or that the model's rank fixes, has no standard error.
        errors = np.sqrt(np.where(variances > SURE * stack[0] ** 2, variances, np.nan))
    labels = design.labels
    return Description(
        dict(zip(labels, stack[0].tolist(), strict=True)),
        dict(zip(labels, errors.tolist(), strict=True)),
        [labels[i] for i in np.flatnonzero(lost)],
    )


def asymptotic_variances(design: Design, state: State) -> dict[str, float]:
    """The sampling variance of each label, from the expected information at `state`."""
    # The expected information does not depend on y; this one only sets the scales.
    sd = np.zeros(design.n)
    for term in design.terms.values():
        own = term.structure.at(term.values(state), term.own_pairs).entries
        sd += (term.loadings**2 * own[term.effects]).sum(axis=1)
    y = np.sqrt(sd) * np.random.default_rng(0).standard_normal(design.n)
    point = Likelihood(design, y, engine_for(design, "auto")).at(state, reduced=False)
    if point is None:
        return {}
    tangents = tangents_at(design, state, Moments(design, y, y).metrics)
    slopes = design.report.values(state, tangents)[1:]
    with np.errstate(all="ignore"):
        variances, _ = _variances(_expected_spectrum(point, tangents), slopes)
    return dict(zip(design.labels, variances.tolist(), strict=True))
