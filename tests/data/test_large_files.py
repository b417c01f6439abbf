"""The short cuts for large tables give what the long way does."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.tables import delimited

ODD = ["", "-", ".", "e", "1.", ".5", "-0", "007", "1e3", "1E-400", "1e999", "--1", "1-2", "1,2"]
ODD += ["2020-01-01", "9007199254740993", "-9223372036854775808", "9" * 25, "0.1234567890123456789"]
ODD += ["\n", "1\n2", " 1", "NA"]


@pytest.mark.parametrize("odd", ODD)
def test_plain_numbers_are_parsed_as_pandas_would_or_left_to_it(odd, monkeypatch):
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", 0)
    rows = [["1", "0.25", "3"], ["0", "-1.5", "4"], ["1", "2", "5"]]
    for row, column in np.ndindex(3, 3):
        cells = np.array(rows, object)
        cells[row, column] = odd
        body = "\n".join(map(",".join, cells)).encode()
        quick = delimited._parse_numbers(body, ",", 3)
        assert quick is not None or odd not in ("", "007", "1e3")
        if quick is not None:
            expected = delimited._parse(body, "file", ",", 3, ".", 1)
            pd.testing.assert_frame_equal(
                quick, expected, check_exact=True, check_column_type=False
            )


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
