"""Results made ready to measure, so that neither a missing nor an arbitrary value flatters."""

import re

import numpy as np
import xarray as xr

from remlbench.model.errors import InputError
from remlbench.model.status import CONVERGED

FIT = ("scenario", "estimator", "replicate")
# Variances and covariances. Unlike a correlation, they exist wherever there is an estimate at all.
COVARIANCE = re.compile(r"(?!h2(\[|$))[^.\[]+(\[.*\])?", re.DOTALL)


def screened(dataset: xr.Dataset) -> xr.Dataset:
    """A view of the results with three more flags for each fit, and two corrections.

    A fit has `returned` if it gave any estimate. It is `lacking` if it gave no value for a true
    (co)variance that its estimator gives in another replicate, or gave nothing at all. It is
    `incomplete` if it claimed to converge even so, and then its status here is `failed`.
    The estimates of values that the design cannot tell apart are NaN here.
    """
    require_results(dataset)
    if "incomplete" in dataset:
        return dataset
    returned, lacking = _gaps(dataset)
    status = dataset["status"].transpose(*FIT).to_numpy()
    incomplete = (lacking >= 0) | ~returned
    changes = {"returned": returned, "lacking": incomplete.copy()}
    incomplete &= np.logical_or.reduce([status == claim for claim in CONVERGED])
    changes["incomplete"] = incomplete
    if incomplete.any():
        changes["status"] = np.where(incomplete, "failed", status)
        changes["message"] = _messages(dataset, incomplete, np.where(returned, lacking, -1))
    view = dataset.assign({name: (FIT, values) for name, values in changes.items()})
    if "unidentified" in dataset and dataset["unidentified"].any():
        lost = [name for name in ("estimate", "se", "lower", "upper") if name in view]
        view = view.assign({name: view[name].where(~view["unidentified"]) for name in lost})
    return view


def require_results(dataset: xr.Dataset) -> None:
    """Refuse anything but results with all four dimensions, of which a selection may drop some."""
    needed = ("estimate", "se", "truth", "status")
    if not isinstance(dataset, xr.Dataset) or any(name not in dataset for name in needed):
        raise InputError("This needs a study's results: the Dataset of `run` or `open_results`.")
    for dim in ("scenario", "estimator", "replicate", "parameter"):
        if not dataset.sizes.get(dim):
            raise InputError(f"The results need the dimension '{dim}': select with a list, as [x].")


def _gaps(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Whether each fit gave any estimate, and the first (co)variance that it lacks, or −1."""
    estimate, se = (
        dataset[name].variable.transpose(*FIT, "parameter") for name in ("estimate", "se")
    )
    labels = dataset["parameter"].to_numpy().tolist()
    wanted = np.isfinite(dataset["truth"].transpose("scenario", "parameter").to_numpy())
    wanted = wanted & [bool(COVARIANCE.fullmatch(str(label))) for label in labels]
    returned, lacking = np.zeros(estimate.shape[:3], bool), np.full(estimate.shape[:3], -1)
    for s, e in np.ndindex(estimate.shape[:2]):
        given = np.isfinite(estimate[s, e].to_numpy())
        # A standard error shows that the estimator means to give the label, even if it never does.
        offered = given.any(0) | np.isfinite(se[s, e].to_numpy()).any(0)
        gaps = ~given & offered & wanted[s]
        returned[s, e], lacking[s, e] = given.any(1), np.where(gaps.any(1), gaps.argmax(1), -1)
    return returned, lacking


def _messages(dataset: xr.Dataset, incomplete: np.ndarray, lacking: np.ndarray) -> np.ndarray:
    texts = [
        f"It claimed to converge, but gave no value for {label}."
        for label in dataset["parameter"].to_numpy()
    ]
    texts.append("It claimed to converge, but every estimate that it gave is missing.")
    own = dataset["message"].transpose(*FIT).to_numpy() if "message" in dataset else ""
    return np.where(incomplete, np.array(texts, object)[lacking], own)
