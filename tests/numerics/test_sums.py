import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space

from emdsl.numerics.raking import Polytope, rake
from emdsl.presolve.sums import Sums, merge_cells


def random_sums(generator, rows=25, cells=22):
    """Rows of two to four signed cells, and whole numbers of fifteen digits that meet them."""
    dense = np.zeros((rows, cells))
    for row in dense:
        own = generator.choice(cells, generator.integers(2, 5), replace=False)
        row[own] = generator.choice([-1, 1], len(own))
    return dense, generator.integers(0, 10**14, cells).astype(float)


@pytest.mark.parametrize("seed", range(20))
def test_rank_and_fixed_cells_are_those_of_dense_algebra(seed):
    dense, truth = random_sums(np.random.default_rng(seed), rows=12 + seed)
    sums = Sums(sparse.csr_array(dense), dense @ truth, np.zeros(len(dense)))
    assert sums.contradicted is None
    assert len(sums.independent) == np.linalg.matrix_rank(dense) == np.linalg.matrix_rank(dense[sums.independent])
    fixed = np.abs(null_space(dense)).max(axis=1, initial=0) < 1e-9
    assert (sums.fixed() == fixed).all()
    np.testing.assert_allclose(sums.point[fixed], truth[fixed], rtol=0, atol=2)


def test_margins_that_differ_by_one_in_a_trillion_are_blamed_together():
    dense = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 0, 1], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0]], dtype=float)
    target = dense @ np.arange(1e12, 1e12 + 5) + [1, 0, 0, 0, 0]
    assert Sums(sparse.csr_array(dense), target, np.zeros(5)).contradicted.tolist() == [0, 1, 3, 4]
    assert Sums(sparse.csr_array(dense), target, np.full(5, 0.3)).contradicted is None


@pytest.mark.parametrize("seed", range(10))
def test_merging_keeps_the_solutions(seed):
    generator = np.random.default_rng(seed)
    dense, truth = random_sums(generator, rows=18)
    leading = generator.random(len(truth)) < 0.3
    merged = merge_cells(sparse.csr_array(dense), dense @ truth, dense @ truth, leading)
    assert np.isin(np.flatnonzero(leading), merged.leader).all()
    assert (truth[merged.leader][merged.group] + merged.shift == truth).all()
    assert null_space(dense[merged.rows] @ merged.matrix).shape[1] == null_space(dense).shape[1]


def test_raking_many_dependent_totals_is_iterative_proportional_fitting():
    generator = np.random.default_rng(0)
    truth, table = generator.lognormal(size=(2, 400, 3))
    matrix = sparse.vstack([sparse.kron(np.eye(400), np.ones((1, 3))), sparse.kron(np.ones((1, 400)), np.eye(3))])
    totals = matrix @ truth.ravel()
    region = Polytope(sparse.csr_array(matrix), totals, totals, np.zeros(1200), np.full(1200, np.inf))
    found = rake(region, table.ravel(), np.ones(1200))
    for _ in range(100):
        table = table * truth.sum(axis=0) / table.sum(axis=0)
        table *= (truth.sum(axis=1) / table.sum(axis=1))[:, None]
    np.testing.assert_allclose(found, table.ravel(), rtol=1e-8)
