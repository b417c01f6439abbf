"""The short cuts for large tables give what the long way does."""

import numpy as np
import pandas as pd
import pytest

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


ROWS = [
    f"{k % 2},{k // 3 % 2},{k * k % 7}.5,{k % 3:02},{'' if k < 30 else 'TRUE'}" for k in range(60)
]


def written(tmp_path, rows, end="\n"):
    (path := tmp_path / "pieces.csv").write_text("title\nA,B,x,code,late\n" + "\n".join(rows) + end)
    return path


@pytest.mark.parametrize("end", ["", "\n", "\n\n\nSource: a census\n"])
@pytest.mark.parametrize("last", ["0,1,2.5,north,7", '0,1,2.5,"two\nlines",'])
def test_the_pieces_of_a_file_give_what_it_gives_whole(tmp_path, monkeypatch, last, end):
    path = written(tmp_path, [*ROWS, last], end)
    whole = dg.Markets.from_table(path, ["A ~ x + C(code)", "B ~ x"])
    assert whole.n_markets == 61 and "C(code)[T.01]" in whole.terms
    for size in (1, 40, 333):
        monkeypatch.setattr(delimited, "PIECE_BYTES", size)
        pieces = dg.Markets.from_table(path, ["A ~ x + C(code)", "B ~ x"])
        assert pieces.terms == whole.terms
        np.testing.assert_array_equal(pieces.covariates, whole.covariates)


@pytest.mark.parametrize("size", [1, 100, 10_000])
@pytest.mark.parametrize("extra", [",9", ",9,9"])
def test_a_long_row_is_named_in_any_piece(tmp_path, monkeypatch, size, extra):
    monkeypatch.setattr(delimited, "PIECE_BYTES", size)
    path = written(tmp_path, [*ROWS[:40], ROWS[40] + extra, *ROWS[41:]])
    with pytest.raises(dg.DataError, match=r"Row 43 .* more values"):
        dg.Markets.from_table(path, ["A ~ x", "B ~ x"])


def test_markets_keep_their_values_when_the_users_array_changes():
    memory = np.ones(40)
    view = memory[-memory.ctypes.data % 64 // 8 :][:12].reshape(3, 2, 2)
    view.flags.writeable = False
    markets = dg.Markets.from_arrays(np.zeros((3, 2)), view)
    memory[:] = 2
    np.testing.assert_array_equal(markets.covariates, 1)
