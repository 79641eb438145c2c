import numpy as np
import pytest
from scipy import sparse

from emdsl.sampling.directions import batches, null_directions


@pytest.mark.parametrize("seed", range(5))
def test_directions_are_a_basis_of_the_null_space_and_batches_do_not_overlap(seed):
    generator = np.random.default_rng(seed)
    area, sector = np.nonzero(generator.random((30, 9)) < 0.4)
    matrix = np.vstack([np.eye(30)[area].T, np.eye(9)[sector].T * generator.choice([1, 2.5], len(area)) ** (seed % 2)])
    found = null_directions(sparse.csr_array(matrix), np.exp(generator.normal(0, 3, len(area))), generator)
    assert np.abs(matrix @ found.T).max() < 1e-9
    assert found.shape[0] == np.linalg.matrix_rank(found.toarray()) == len(area) - np.linalg.matrix_rank(matrix)
    split = batches(found, np.arange(len(area)), generator)
    assert all(len(set(batch.variables)) == len(batch.variables) for batch in split)
    assert sum(len(batch.starts) for batch in split) == found.shape[0]
