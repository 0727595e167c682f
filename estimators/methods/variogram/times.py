"""Times: binning them, and carrying a matrix from its own times to others, smoothed or not."""

import numpy as np

from remlbench.estimators.protocol import Unsupported
from remlbench.model.design import Design

Bins = int | tuple[float, ...] | None

# The times are kept if they are few, or if the average subject is seen at this share of them.
FEW_TIMES, COMMON_SHARE, MOST_KEPT_POINTS = 20, 0.25, 500


def bin_times(design: Design, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """The mean time of each bin, and each observation's bin."""
    if design.time is None:
        if bins is not None:
            raise Unsupported("'bins' divides the times, and these records have no time")
        return np.zeros(1), np.zeros(design.n, dtype=np.int64)
    times, occasion = design.times, design.occasion
    if bins is None:
        visits = len(np.unique(design.subject.astype(np.int64) * len(times) + occasion))
        each = visits / len(np.unique(design.subject))
        if len(times) <= FEW_TIMES:
            bins = len(times)
        elif each >= COMMON_SHARE * len(times):
            bins = max(MOST_KEPT_POINTS // len(design.traits), 1)
        else:
            bins = int(np.clip(round(each), 3, FEW_TIMES))
    if isinstance(bins, int):
        if bins >= len(times):
            return times, occasion
        counts = np.bincount(occasion)
        of_time = ((np.cumsum(counts) - counts / 2) * bins / design.n).astype(int)
    else:
        of_time = np.searchsorted(bins, times, side="right")
    of_time = np.unique(of_time, return_inverse=True)[1]
    occasion = of_time[occasion]
    return np.bincount(occasion, design.time) / np.bincount(occasion), occasion


def interpolate(blocks: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Blocks (..., J, J) at other times, linearly.

    Values at equal times follow the diagonal, which is a ridge that its neighbours would flatten.
    """
    low = np.clip(np.searchsorted(times, at) - 1, 0, max(len(times) - 2, 0))
    high = np.minimum(low + 1, len(times) - 1)
    w = (at - times[low]) / np.where(high > low, times[high] - times[low], np.inf)
    # A time that is hit needs no neighbour, whose value may not exist.
    low, high = np.where(np.abs(w - 1) < 1e-9, high, low), np.where(np.abs(w) < 1e-9, low, high)
    w = np.where(low == high, 0.0, w)

    def along(values: np.ndarray) -> np.ndarray:
        return values[..., low] * (1 - w) + values[..., high] * w

    out = along(along(blocks).swapaxes(-2, -1)).swapaxes(-2, -1)
    same = np.arange(len(at))
    out[..., same, same] = along(np.diagonal(blocks, axis1=-2, axis2=-1))
    return out


def smooth(
    block: np.ndarray, weights: np.ndarray, times: np.ndarray, at: np.ndarray, bandwidth: float
) -> np.ndarray:
    """One pair of traits (..., J, J) at other times, by local linear regression.

    The variances and the variogram ½(v_s + v_t) − c_st are smoothed apart, and so are the two
    sides of the diagonal. The kernel is Gaussian; `weights` count the subjects behind each value.
    """
    lag = (times - at[:, None]) / bandwidth
    # Scaled to 1 at the nearest time, so that a narrow kernel does not underflow.
    kernel = np.exp(-0.5 * (lag**2 - (lag**2).min(axis=1, keepdims=True)))
    k = [kernel, kernel * lag, kernel * lag**2]
    v, v_weights = np.nan_to_num(np.diagonal(block, axis1=-2, axis2=-1)), np.diagonal(weights)
    moments = np.array([[k[i + j] @ v_weights for i in range(2)] for j in range(2)])
    line = _intercept(moments)
    variance = sum(line[i] * ((v * v_weights) @ k[i].T) for i in range(2))
    # With no variances at all, as for a permanent effect, the covariances are smoothed themselves.
    variance = np.nan_to_num(variance)
    known = v_weights > 0
    v = np.where(known, v, v.sum(axis=-1, keepdims=True) / max(known.sum(), 1))

    gamma = _mean_of_ends(v) - np.nan_to_num(block)
    out = _mean_of_ends(variance)
    powers = [(0, 0), (1, 0), (0, 1)]
    for w, side in ((np.triu(weights, 1), np.less), (np.tril(weights, -1), np.greater)):
        moments = np.array([[k[a + c] @ w @ k[b + d].T for a, b in powers] for c, d in powers])
        weighted = gamma * w
        fitted = sum(
            plane * (k[a] @ weighted @ k[b].T)
            for plane, (a, b) in zip(_intercept(moments), powers, strict=True)
        )
        out -= np.where(side(at[:, None], at), fitted, 0.0)
    if not known.any():
        out[..., at[:, None] == at] = np.nan
    return out


def _mean_of_ends(v: np.ndarray) -> np.ndarray:
    return 0.5 * (v[..., :, None] + v[..., None, :])


def _intercept(moments: np.ndarray) -> np.ndarray:
    """The first row of the inverse of the local normal equations; NaN where there are no data."""
    m = np.moveaxis(moments, (0, 1), (-2, -1))
    total = np.where(m[..., 0, 0] > 1e-200, m[..., 0, 0], np.nan)
    unit = np.eye(len(moments))
    m = np.where(np.isnan(total)[..., None, None], unit, m / total[..., None, None])
    # Where the data do not determine a slope, this ridge leaves it at zero.
    ridge = 1e-9 * np.diag(1 - unit[0]) * (1 + m)
    return np.moveaxis(np.linalg.inv(m + ridge)[..., 0, :], -1, 0) / total
