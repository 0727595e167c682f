"""Loops over animals. Parents are int32 positions, −1 when unknown; nothing recurses."""

import numpy as np

from remlbench.model.runtime.compiled import kernel

# Sires traced together: their columns of A fill one cache line for each ancestor.
BATCH = 8


@kernel
def generations(sire: np.ndarray, dam: np.ndarray) -> np.ndarray:
    """Length of each animal's longest line of ancestors, for animals in any order.

    An animal in a loop, or descended from one, gets −1.
    """
    n = len(sire)
    waiting = np.zeros(n, np.int32)  # parents not yet placed
    first = np.full(n, -1, np.int64)
    following = np.empty(2 * n, np.int64)
    for link in range(2 * n):
        child = link // 2
        parent = dam[child] if link % 2 else sire[child]
        if parent >= 0:
            following[link] = first[parent]
            first[parent] = link
            waiting[child] += 1
    generation = np.full(n, -1, np.int32)
    queue = np.empty(n, np.int32)
    end = 0
    for i in range(n):
        if waiting[i] == 0:
            generation[i] = 0
            queue[end] = i
            end += 1
    head = 0
    while head < end:
        parent = queue[head]
        head += 1
        link = first[parent]
        while link >= 0:
            child = link // 2
            waiting[child] -= 1
            if waiting[child] == 0:
                generation[child] = generation[parent] + 1
                queue[end] = child
                end += 1
            link = following[link]
    return generation


@kernel
def _trace(root: int, node: np.ndarray, seen: np.ndarray, count: int, stack: np.ndarray) -> int:
    """Append `root` and its unseen ancestors to `seen`, parents first; return the new count.

    A row of `node` is (sire, dam, slot in `seen` or 0, doubled); its last row stands for an unknown
    parent. A row of `seen` is (animal, slot of sire, slot of dam), and slot 0 is nobody's.
    """
    if node[root, 2] > 0:
        return count
    top = 0
    stack[0] = root
    while top >= 0:
        i = stack[top]
        s, d = node[i, 0], node[i, 1]
        if s >= 0 and node[s, 2] == 0:
            top += 1
            stack[top] = s
        elif d >= 0 and node[d, 2] == 0:
            top += 1
            stack[top] = d
        else:
            count += 1
            node[i, 2] = count
            seen[count, 0], seen[count, 1], seen[count, 2] = i, node[s, 2], node[d, 2]
            top -= 1
    return count


@kernel
def inbreeding(
    sire: np.ndarray,
    dam: np.ndarray,
    doubled: np.ndarray,
    children: np.ndarray,
    generation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """F = a(sire, dam)/2, from the sire's column of A = T D T′ (Colleau's indirect method).

    The column is formed only over the ancestors of the sire and of his mates, so the cost is
    small both with few sires and with many. `children` are the animals with two known parents,
    sorted by the generation of their sire and then by sire: D is then known when it is needed.

    A doubled haploid has F = 1. The second result is what doubling adds to its F, and so to its d.
    """
    n = len(sire)
    f = np.zeros(n + 1)
    f[n] = -1.0  # makes d = 1/2 − (F_s + F_d)/4 hold for unknown parents too
    gain = np.zeros(n)
    node = np.zeros((n + 1, 4), np.int32)
    for i in range(n):
        node[i, 0], node[i, 1] = sire[i], dam[i]
        if doubled[i]:
            node[i, 3] = 1
            f[i] = gain[i] = 1.0
    seen = np.empty((n + 1, 3), np.int32)
    stack = np.empty(n + 1, np.int32)
    x = np.empty((n + 1, BATCH))
    column = np.empty(len(children), np.int32)
    start = 0
    while start < len(children):
        level = generation[sire[children[start]]]
        end, used, last, upper = start, 0, -1, np.int64(0)
        while end < len(children):
            s = sire[children[end]]
            if s != last:
                if used == BATCH or generation[s] != level:
                    break
                upper = _trace(s, node, seen, upper, stack)
                used, last = used + 1, s
            column[end] = used - 1
            end += 1
        count = upper
        for c in range(start, end):
            count = _trace(dam[children[c]], node, seen, count, stack)
        for k in range(count + 1):
            for b in range(BATCH):
                x[k, b] = 0.0
        for c in range(start, end):
            x[node[sire[children[c]], 2], column[c]] = 1.0
        for k in range(upper, 0, -1):
            i, p, q = seen[k, 0], seen[k, 1], seen[k, 2]
            d = 0.5 - 0.25 * (f[node[i, 0]] + f[node[i, 1]])
            if node[i, 3]:
                d += gain[i]
            for b in range(BATCH):
                share = x[k, b]
                x[p, b] += 0.5 * share
                x[q, b] += 0.5 * share
                x[k, b] = d * share
        for b in range(BATCH):
            x[0, b] = 0.0
        for k in range(1, count + 1):
            p, q = seen[k, 1], seen[k, 2]
            for b in range(BATCH):
                x[k, b] += 0.5 * (x[p, b] + x[q, b])
        for c in range(start, end):
            i = children[c]
            coancestry = 0.5 * x[node[dam[i], 2], column[c]]
            if doubled[i]:
                gain[i] = 1.0 - coancestry
            else:
                f[i] = coancestry
        for k in range(1, count + 1):
            node[seen[k, 0], 2] = 0
        start = end
    return f[:n], gain


@kernel
def inverse_entries(
    sire: np.ndarray, dam: np.ndarray, mendelian: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Henderson's rules: A⁻¹ = Σ vv′/d, v = (1, −½, −½) on animal, sire and dam, as triplets."""
    size = 0
    for i in range(len(sire)):
        size += (1 + (sire[i] >= 0) + (dam[i] >= 0)) ** 2
    rows, columns, values = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    at = 0
    for i in range(len(sire)):
        trio = (np.int32(i), sire[i], dam[i])
        for a in range(3):
            for b in range(3):
                if trio[a] >= 0 and trio[b] >= 0:
                    rows[at], columns[at] = trio[a], trio[b]
                    values[at] = (-0.5 if a else 1.0) * (-0.5 if b else 1.0) / mendelian[i]
                    at += 1
    return rows, columns, values


@kernel
def descend(sire: np.ndarray, dam: np.ndarray, scale: np.ndarray, x: np.ndarray) -> None:
    """x ← T diag(scale) x: each animal adds the mean of its parents."""
    for i in range(len(sire)):
        s, d = sire[i], dam[i]
        for k in range(x.shape[1]):
            value = scale[i] * x[i, k]
            if s >= 0:
                value += 0.5 * x[s, k]
            if d >= 0:
                value += 0.5 * x[d, k]
            x[i, k] = value


@kernel
def ascend(sire: np.ndarray, dam: np.ndarray, x: np.ndarray) -> None:
    """x ← T′x: each animal hands half of its value to each parent."""
    for i in range(len(sire) - 1, -1, -1):
        for parent in (sire[i], dam[i]):
            if parent >= 0:
                for k in range(x.shape[1]):
                    x[parent, k] += 0.5 * x[i, k]


@kernel
def prune(sire: np.ndarray, dam: np.ndarray, mendelian: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Which animals must stay; parents and `mendelian` are updated in place for those that go.

    A founder seen only through one offspring is indistinguishable from that offspring's
    Mendelian sampling, so its share of the variance moves there.
    """
    n = len(sire)
    stays = keep.copy()
    offspring = np.zeros(n, np.int32)
    for i in range(n - 1, -1, -1):
        if stays[i]:
            for parent in (sire[i], dam[i] if dam[i] != sire[i] else np.int32(-1)):
                if parent >= 0:
                    stays[parent] = True
                    offspring[parent] += 1
    for i in range(n):
        if stays[i]:
            for p in (sire[i], dam[i]):
                if p >= 0 and not keep[p] and offspring[p] == 1 and sire[p] < 0 and dam[p] < 0:
                    share = 0.5 * (sire[i] == p) + 0.5 * (dam[i] == p)
                    mendelian[i] += share * share * mendelian[p]
                    stays[p] = False
                    if sire[i] == p:
                        sire[i] = -1
                    if dam[i] == p:
                        dam[i] = -1
    return stays
