"""The short cuts for large tables give what the long way does."""

import numpy as np
import pandas as pd

import diffgames as dg
from diffgames.tables import delimited


def test_a_large_file_gives_the_markets_of_its_table(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(70_000, 3)), columns=list("xyz"))
    table = table.assign(A=1 * (table.x > 0), B=1 * (table.y > 0), firm=table.index // 9)
    table.to_csv(path := tmp_path / "large.csv", index=False)
    assert path.stat().st_size > 1.1 * delimited.SAMPLE_BYTES
    markets = dg.Markets.from_table(path, ["A ~ x + z", "B ~ z + y"], cluster="firm")
    columns = table.assign(one=1.0, zero=0.0)
    own = (["one", "x", "z", "zero"], ["one", "zero", "z", "y"])
    np.testing.assert_array_equal(markets.covariates, np.stack([columns[x] for x in own], axis=1))
    assert len(np.unique(markets.clusters)) == table.firm.nunique()


def test_a_read_only_array_is_still_masked():
    covariates = np.ones((3, 2, 2))
    covariates.flags.writeable = False
    markets = dg.Markets.from_arrays(np.zeros((3, 2)), covariates, uses={"player1": ["x1"]})
    np.testing.assert_array_equal(markets.covariates[0], [[1, 0], [1, 1]])
