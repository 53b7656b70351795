import numpy as np

import jaxpop as jp


def test_the_headline_and_the_table_give_one_score_for_the_best_search():
    best = jp.Maximum(
        "if2",
        jp.Counts({"y": [1, 2]}, [0, 1]),
        {"r": [0, 1]},
        {},
        [0],
        {"r": np.array([[0.1], [0.2], [0.3]])},
        extras={
            "log_likelihood": np.array([-42, -39.5, -40]),
            "standard_error": np.full(3, 0.5),
            "status": np.full(3, "ok"),
        },
        diagnostics={"best_start": 1, "log_likelihood": -40.74, "standard_error": 0.1},
    )
    table = best.summary()
    assert table["search #"].tolist() == [1, 2, 0]
    assert table["log_likelihood"].tolist() == [-40.74, -40, -42]
    assert "-39.5" not in repr(best) and "may stand higher by chance" in repr(best)
