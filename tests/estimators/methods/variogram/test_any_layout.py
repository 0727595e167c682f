"""Whatever the layout and options, the variogram answers or declines; it never fails."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from small_herds import problem_of, tangled

from remlbench.estimators.methods.variogram.estimator import variogram
from remlbench.estimators.protocol import Unsupported

pytestmark = pytest.mark.slow

PROCESS = {"correlation": "exp"}


@settings(max_examples=120, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    kept=st.sampled_from([0.25, 0.5, 1.0]),
    times=st.sampled_from([[1, 2], [0, 1, 5, 6, 9]]),
    traits=st.sampled_from(["a", "ab"]),
    genetic=st.sampled_from([None, {}, PROCESS]),
    permanent=st.sampled_from([None, {}, PROCESS]),
    residual=st.sampled_from([{}, PROCESS]),
    report_at=st.sampled_from([None, [1, 1.5, 20]]),
    options=st.fixed_dictionaries(
        {
            "expectation": st.sampled_from(["published", "exact"]),
            "bins": st.sampled_from([None, 1, 2, [1.5, 100.0]]),
            "smooth": st.sampled_from([False, True, 0.01]),
            "bend": st.booleans(),
        }
    ),
)
def test_answers_are_symmetric_and_finite_or_missing(
    seed, kept, times, traits, genetic, permanent, residual, report_at, options
):
    herd = tangled(40, seed)
    frame = herd.frame(times, traits + "x", seed).sample(frac=kept, random_state=seed)
    frame.loc[frame.index[::3], "a"] = np.nan
    random = {} if genetic is None else {"genetic": genetic | {"pedigree": True}}
    random |= {} if permanent is None else {"permanent": permanent}
    model = {"response": list(traits), "fixed": "x", "random": random, "residual": residual}
    design = herd.design(frame, model | {"report_at": report_at})
    try:
        with np.errstate(divide="raise", invalid="raise"):
            answer = variogram(problem_of(design), **options)
    except Unsupported as reason:
        assert len(str(reason).split()) > 5
        return
    assert answer.estimates.keys() == answer.se.keys() == answer.intervals.keys()
    assert not any(lower > upper for lower, upper in answer.intervals.values())
    if answer.status != "boundary":  # the intervals are those of the estimates before bending
        for label, error in answer.se.items():
            assert np.isnan(error) or not np.isnan(answer.intervals[label]).any(), label
    for matrix in answer.covariances.values():
        assert not (np.abs(matrix) > 1e6).any()
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-8)
