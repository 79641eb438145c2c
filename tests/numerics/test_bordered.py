import numpy as np
import pytest
from scipy import sparse

from emdsl.numerics import bordered


@pytest.mark.parametrize("variance", [1.0, 1e6])
def test_only_true_null_directions_are_undetermined(variance, use_fronts):
    """Cell 2 is the sum of cells 0 and 1, however large their variance. Cells 3 and 4 have only a total."""
    use_fronts()
    rows = sparse.csr_array([[1.0, 1, -1, 0, 0], [0, 0, 0, 1, 1]])
    precision = sparse.diags_array([1 / variance, 1 / variance, 0, 0, 0])
    matrix = sparse.block_array([[precision, rows.T], [rows, None]], format="csr")
    scale = np.array([variance**0.5, variance**0.5, 1, 1, 1, variance**-0.5, 1])
    factor = bordered.Refactoriser(rows)(matrix, scale, 5)
    assert isinstance(factor, bordered.BorderedFactor)
    assert factor.undetermined(sparse.eye_array(5, 7, format="csr")).tolist() == [False, False, False, True, True]
