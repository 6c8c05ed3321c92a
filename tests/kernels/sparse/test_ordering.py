import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from karush_kernels.sparse.graph import Graph
from karush_kernels.sparse.ordering import QuotientGraph, order_by_minimum_degree
from karush_kernels.sparse.plan import Plan, plan_sparse
from karush_kernels.sparse.tree import Tree


def graph_of(matrix):
    pattern = sp.csr_array(sp.tril(matrix, -1) + sp.tril(matrix, -1).T)
    n = pattern.shape[0]
    graph = Graph(n, n, pattern.nnz)
    graph.start[:-1], graph.neighbour[:] = pattern.indptr, pattern.indices
    return graph


def ordered(matrix, spare=1000, hollow=None):
    graph = graph_of(matrix)
    graph.hollow[:] = 0 if hollow is None else hollow
    order_by_minimum_degree(graph, QuotientGraph(graph.n, graph.capacity + graph.n + spare), True)
    assert sorted(graph.order) == list(range(graph.n))
    return graph


def column_counts(matrix, order):
    """By eliminating on a dense pattern."""
    pattern = sp.csr_array(matrix + matrix.T).toarray()[np.ix_(order, order)] != 0
    counts = []
    for j in range(len(order)):
        below = j + 1 + np.flatnonzero(pattern[j + 1 :, j])
        pattern[np.ix_(below, below)] = True
        counts.append(1 + len(below))
    return counts


def grid(points):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    return sp.csc_array(sp.kronsum(line, line))


def random_pattern(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 120))
    return sp.csr_array(rng.random((n, n)) < rng.choice([1, 3, 8]) / n, dtype=float)


@pytest.mark.parametrize("seed", range(40))
def test_counts_match_dense_elimination_and_the_final_order_keeps_the_fill(seed):
    matrix = sp.tril(random_pattern(seed))
    graph = ordered(matrix)
    counts, tree = column_counts(matrix, graph.order), Tree(graph.n)
    plan_sparse(Plan(graph.n), tree, graph)
    assert tree.count[:-1].tolist() == counts
    assert sorted(column_counts(matrix, graph.order)) == sorted(counts)


@pytest.mark.parametrize("matrix", [grid(25), *map(random_pattern, range(10))])
def test_compaction_does_not_change_the_order(matrix):
    np.testing.assert_array_equal(ordered(matrix, 0).order, ordered(matrix, 10**6).order)


def test_a_tree_has_next_to_no_fill():
    parents = [np.random.default_rng(k).integers(k) for k in range(1, 200)]
    matrix = sp.coo_array((np.ones(199), (np.arange(1, 200), parents)), shape=(200, 200))
    assert sum(column_counts(matrix, ordered(matrix).order)) <= 1.02 * (2 * 200 - 1)


def test_dense_rows_do_not_spread_to_the_neighbours_of_their_variables():
    """A lasso's pattern: each x is in every row of data, and in two rows with its own bound t."""
    n, m, eye = 420, 12, sp.eye_array(420)
    A = sp.block_array([[eye, eye], [eye, eye], [sp.csr_array(np.ones((m, n))), None]])
    matrix = sp.block_array([[None, sp.csr_array((2 * n, A.shape[0]))], [A, None]])
    counts = column_counts(matrix, ordered(matrix).order)
    assert sum(counts) == n * (3 + 3 + 2 + (1 + m)) + m * (m + 1) // 2


def test_a_dense_row_goes_last():
    arrow = sp.lil_array(sp.eye_array(500, k=-1))
    arrow[:, 0] = 1
    assert ordered(arrow).order[-1] == 0


def test_fill_on_a_grid_is_no_worse_than_superlus_minimum_degree():
    matrix = grid(60)
    peer = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert sum(column_counts(matrix, ordered(matrix).order)) <= peer.L.nnz


def test_a_hollow_node_follows_one_of_its_neighbours():
    matrix, hollow = grid(8), np.arange(64) % 3 == 0
    place = np.argsort(ordered(matrix, hollow=hollow).order)
    for node in np.flatnonzero(hollow):
        assert place[matrix[:, [node]].indices].min() < place[node]


def test_samples_with_a_slack_each_go_before_their_features():
    samples, features, rng = 300, 20, np.random.default_rng(0)
    data = sp.csr_array(np.argsort(rng.random((samples, features))) < 3, dtype=float)
    rows = sp.hstack([data, sp.eye_array(samples), sp.csr_array((samples, samples))])
    matrix = sp.vstack([sp.csr_array((features + samples, rows.shape[1])), rows])
    order = ordered(matrix, hollow=np.arange(rows.shape[1]) >= features + samples).order
    assert order[: 2 * samples].tolist() == list(range(features, features + 2 * samples))
