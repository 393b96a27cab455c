import numpy as np
import pytest

from qec_torch.core.arrays import distinct


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint64])
@pytest.mark.parametrize(
    ("size", "values"), [(0, 1), (1, 1), (2, 10**9), (5000, 7), (5000, 3000), (5000, 10**9)]
)
def test_distinct_keys_are_numbered_as_a_dictionary_meets_them(size, values, dtype):
    keys = np.random.default_rng(0).integers(-values, values, size).astype(dtype)[::-1]
    seen = {}
    expected = [seen.setdefault(key, (len(seen), index))[0] for index, key in enumerate(keys.tolist())]
    labels, first = distinct(keys)
    assert labels.tolist() == expected
    assert first.tolist() == [index for _, index in seen.values()]
