import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from openmm_committor.bias.products import pack, padded, product


@given(shapes=st.lists(st.tuples(st.integers(1, 70), st.integers(1, 70)), min_size=1, max_size=3))
def test_a_packed_product_is_the_plain_one_and_writes_nothing_else(shapes):
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=shape) for shape in shapes]
    numbers, places = pack(matrices)
    for which, matrix in enumerate(matrices):
        rows, columns = matrix.shape
        x, out = rng.normal(size=padded(rows)), np.full(padded(columns) + 1, 7.0)
        product(x, numbers, places, which, out)
        np.testing.assert_allclose(out[:columns], x[:rows] @ matrix, atol=1e-12)
        assert out[columns:].tolist() == [0.0] * (padded(columns) - columns) + [7.0]
