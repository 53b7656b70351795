import numpy as np
import pytest

import jaxpop as jp


def test_counts_pad_short_units_and_refuse_bad_shapes():
    data = jp.Counts({"y": [[1, 2, 3], [4]]}, [[0, 1, 2], [5]], {"plot": ["a", "b"]})
    np.testing.assert_array_equal(data.times, [[0, 1, 2], [5, 5, 5]])
    assert data.to_frame().to_numpy().tolist()[-1] == ["b", 5, 4]
    assert data.select([0], until=1).n_counts == 2
    with pytest.raises(jp.JaxpopError, match="one count for each time"):
        jp.Counts({"y": [1, 2]}, [1, 2, 3])
    with pytest.raises(jp.JaxpopError, match="1 follows 2"):
        jp.Counts({"y": [1, 2]}, [2, 1])
