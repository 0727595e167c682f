"""The two loops of the variogram that run over subjects."""

import numpy as np

from remlbench.model.runtime.compiled import kernel


@kernel(fastmath=True)
def grouped_products(u: np.ndarray, v: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """u′v over the rows of each group."""
    k = u.shape[1]
    out = np.zeros((groups, k, k))
    for i in range(len(u)):
        block, right = out[group[i]], v[i]
        for a in range(k):
            left = u[i, a]
            if left != 0.0:
                for b in range(k):
                    block[a, b] += left * right[b]
    return out


@kernel
def related_within(
    sire: np.ndarray,
    dam: np.ndarray,
    mendelian: np.ndarray,
    animal: np.ndarray,
    start: np.ndarray,
    x: np.ndarray,
) -> np.ndarray:
    """A_s x_s for each family s, the rows start[s]:start[s + 1], with A_s its own block of A.

    A = T diag(d) T′ is applied by one pass up and one down over that family's ancestors alone.
    """
    k = x.shape[1]
    out = np.empty_like(x)
    work = np.zeros((len(sire), k))
    listed = np.empty(len(sire), dtype=np.int64)
    last_family = np.full(len(sire), -1)
    for s in range(len(start) - 1):
        count = 0
        for i in range(start[s], start[s + 1]):
            if last_family[animal[i]] != s:
                last_family[animal[i]] = s
                listed[count] = animal[i]
                count += 1
            for a in range(k):
                work[animal[i], a] += x[i, a]
        done = 0
        while done < count:
            for parent in (sire[listed[done]], dam[listed[done]]):
                if parent >= 0 and last_family[parent] != s:
                    last_family[parent] = s
                    listed[count] = parent
                    count += 1
            done += 1
        ancestors = np.sort(listed[:count])
        for j in ancestors[::-1]:
            for parent in (sire[j], dam[j]):
                if parent >= 0:
                    for a in range(k):
                        work[parent, a] += 0.5 * work[j, a]
        for j in ancestors:
            for a in range(k):
                work[j, a] *= mendelian[j]
            for parent in (sire[j], dam[j]):
                if parent >= 0:
                    for a in range(k):
                        work[j, a] += 0.5 * work[parent, a]
        for a in range(k):
            for i in range(start[s], start[s + 1]):
                out[i, a] = work[animal[i], a]
            for j in ancestors:
                work[j, a] = 0.0
    return out
