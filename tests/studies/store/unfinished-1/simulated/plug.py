"""A plug-in that meets a full quota, and then Ctrl-C, at the calls that the environment names."""

import errno
import itertools
import os

calls = itertools.count()


def fit(problem):
    call = str(next(calls))
    if call in os.environ.get("QUOTA_AT", "").split():
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
    if call == os.environ.get("INTERRUPT_AT"):
        raise KeyboardInterrupt
    if problem.y[0] > 1:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), "weights.csv")
    return {"genetic": 0.3, "residual": problem.y.var()}
