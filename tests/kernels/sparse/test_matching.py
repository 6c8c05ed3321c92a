import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from karush.linalg.lu import as_columns
from karush_kernels.sparse.matching import Matching, is_dominant, match_columns


@pytest.mark.parametrize("threshold", [0.0, 0.5])
def test_a_matching_is_as_large_as_the_best_assignment(threshold):
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape = rng.integers(1, 40, 2).tolist()
        A = rng.normal(size=shape) * (rng.random(shape) < rng.uniform(0.02, 0.15))
        counts, matching = abs(A) > threshold * abs(A).max(axis=0), Matching(*shape)
        matched = match_columns(matching, as_columns(A), threshold)
        assert matched == counts[linear_sum_assignment(counts, maximize=True)].sum()
        columns = np.flatnonzero(matching.row_of >= 0)
        rows = matching.row_of[columns]
        assert len(set(rows)) == matched and counts[rows, columns].all()


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        ([[4, 1], [1, 4], [0, 1]], True),
        ([[3, 2, 2], [2, 3, 2], [2, 2, 3]], False),
        ([[1, 1], [0, 0]], False),
    ],
)
def test_dominance_counts_only_the_matched_rows(A, expected):
    matching, columns = Matching(*np.shape(A)), as_columns(np.array(A, float))
    match_columns(matching, columns, 0.9)
    assert is_dominant(matching, columns) == expected
