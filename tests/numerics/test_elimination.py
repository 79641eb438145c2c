import numpy as np
import pytest
from scipy import sparse

from emdsl.numerics.elimination import Elimination, Pattern


def chain(generator):
    return sparse.diags_array([generator.normal(size=400 - lag) for lag in (1, 2, 3)], offsets=(1, 2, 3))


def scattered(generator):
    return sparse.random_array((400, 400), density=0.004, rng=generator)


def blocks(generator):
    return sparse.block_diag([generator.normal(size=(size, size)) for size in generator.integers(1, 30, 25)])


def positive(shape, generator):
    matrix = sparse.csr_array(shape(generator))
    matrix = matrix + matrix.T
    return (matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 0.1)).tocsr()


def compare(matrix, waiting=None):
    pattern, upper = Pattern(matrix, waiting), sparse.triu(matrix).tocoo()
    values, places = np.zeros(pattern.size), pattern.places(upper.row, upper.col)
    values[places] = upper.data
    factor, dense = Elimination(pattern, values), matrix.toarray()
    right = np.random.default_rng(0).normal(size=(len(dense), 3))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert factor.solve(right) == pytest.approx(np.linalg.solve(dense, right))
    assert factor.solve(right[:, 0]) == pytest.approx(np.linalg.solve(dense, right[:, 0]))
    assert factor.inverse()[places] == pytest.approx(np.linalg.inv(dense)[upper.row, upper.col])
    assert factor.inverse()[pattern.diagonal] == pytest.approx(np.diag(np.linalg.inv(dense)))


@pytest.mark.parametrize("shape", [chain, scattered, blocks])
@pytest.mark.parametrize("seed", range(2))
def test_agrees_with_dense_algebra(shape, seed):
    compare(positive(shape, np.random.default_rng(seed)))


@pytest.mark.parametrize("shape", [chain, scattered, blocks])
def test_multipliers_wait_for_their_nodes(shape):
    matrix = positive(shape, np.random.default_rng(2))
    size = matrix.shape[0]
    totals = sparse.csr_array((np.ones(size), (np.arange(size) // 3, np.arange(size))))
    whole = sparse.block_array([[matrix, totals.T], [totals, None]], format="csr")
    compare(whole, np.arange(whole.shape[0]) >= size)


def test_a_chain_takes_space_in_proportion_to_its_length():
    def size(length):
        return Pattern(sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(length, length)).tocsr()).size

    assert size(20_000) < 11 * size(2_000)
