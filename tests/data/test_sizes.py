"""Past a limit comes a quick, short error, before anything large is built."""

import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import diffgames as dg
from diffgames.numerics import device


def assert_refused(match, function, *arguments, **options):
    start = time.process_time()
    with pytest.raises(dg.DataError, match=match) as caught:
        function(*arguments, **options)
    assert time.process_time() - start < 5 and len(str(caught.value)) < 800


def wide_table(n):
    random = np.random.default_rng(0)
    columns = {f"x{k}": random.normal(size=n) for k in range(25)}
    return columns | {"y": np.arange(n) % 2, "name": [f"town {k}" for k in range(n)]}


@pytest.mark.parametrize(
    ("side", "match"),
    [
        ("bs(x0, df=100000, degree=3)", "100,000 terms"),
        ("cr(x0, 10**5)", "100,000 terms"),
        ("poly(x0, degree=10**6, raw=True)", "1,000,000 terms"),
        ("hashed(name, levels=10**9)", "limit is 500"),
        ("bs(x0, df=30):bs(x1, df=30)", "900"),
        ("I(name)", "identifier used as a category"),
        ("I(x0.astype(str))", "identifier used as a category"),
        ("(" + " + ".join(f"x{k}" for k in range(25)) + ")**5", "too many terms"),
        ("*".join(f"x{k}" for k in range(25)), "too many terms"),
    ],
    ids=lambda text: text[:30],
)
def test_too_many_terms_are_counted_and_not_built(side, match):
    assert_refused(match, dg.Markets.from_table, wide_table(20_000), f"y ~ {side}")


@pytest.mark.parametrize("formula", ["y ~ name", "y ~ x0 + name", "{player} ~ x0 + name"])
def test_an_identifier_in_few_markets_is_named_as_the_cause(formula):
    table = wide_table(400) | {"z": np.arange(400) % 3 > 0}
    players = ["y", "z"] if "{" in formula else None
    match = "'name' alone gives .* identifier used as a category"
    assert_refused(match, dg.Markets.from_table, table, formula, players=players)


def test_no_message_is_longer_than_a_screen():
    table = {"y": [0, 1], **{f"{k}" * 500: [0, 1] for k in range(100)}}
    for formula in ("y ~ " + "a" * 9000, "y ~ (" + "a + " * 4000, "a" * 9000):
        with pytest.raises(dg.DataError) as caught:
            dg.Markets.from_table(table, formula)
        assert len(str(caught.value)) <= 1200


def workbook(path, stray=None):
    pd.DataFrame({"y": [0, 1, 1], "x": [1, 2, 4]}).to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    book.active["ZZ90000"].number_format = "0.0"  # a format alone takes no room
    if stray:
        book.active[stray] = 1
    book.save(path)
    return path


@pytest.mark.parametrize("cell", ["CV50000", "XFD1048576"])
def test_a_stray_cell_in_a_workbook_is_named(tmp_path, cell):
    assert dg.Markets.from_table(workbook(tmp_path / "t.xlsx"), "y ~ x").n_markets == 3
    assert_refused(cell, dg.Markets.from_table, workbook(tmp_path / "t.xlsx", cell), "y ~ x")


def test_a_sheet_is_measured_by_its_cells_however_they_are_written(tmp_path):
    with (
        zipfile.ZipFile(workbook(tmp_path / "t.xlsx", "CV50000")) as old,
        zipfile.ZipFile(tmp_path / "u.xlsx", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name).replace(b'<c r="CV50000"', b"<c  s='0' r='CV50000'")
            new.writestr(name, content.replace(b"A1:ZZ90000", b"A1:B4"))
    assert_refused("stray cells", dg.Markets.from_table, tmp_path / "u.xlsx", "y ~ x")


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda d, g, m: dg.BayesianGame(g.payoff, market_effect=True, nodes=10**5), "nodes"),
        (lambda d, g, m: dg.CompleteInformationGame(g.payoff, draws=10**9), "draws"),
        (lambda d, g, m: dg.PseudoLikelihood(g, degree=30), "degree"),
        (lambda d, g, m: dg.GMM(g, degree=30), "degree"),
        (lambda d, g, m: dg.QuasiBayes(dg.GMM(g), draws=10**9), "draws"),
        (lambda d, g, m: dg.bootstrap(dg.GMM(g), m, key=0, replications=10**9), "replications"),
        (
            lambda d, g, m: dg.monte_carlo(d, n_markets=99, replications=10**9, key=0),
            "replications",
        ),
        (lambda d, g, m: dg.monte_carlo(d, n_markets=10**9, replications=2, key=0), "n_markets"),
        (lambda d, g, m: d.draw(0, 10**9), "n_markets"),
    ],
)
def test_an_option_past_its_limit_is_named(design, game, markets, call, match):
    assert_refused(f"{match} is [0-9,]+, and the limit is", call, design, game, markets)


@pytest.mark.parametrize("estimator", [dg.PseudoLikelihood, dg.GMM])
def test_a_polynomial_is_counted_before_it_is_built(estimator):
    table = wide_table(500) | {"z": np.arange(500) % 3 > 0}
    markets = dg.Markets.from_table(table, ["y ~ x0 + x1 + x2", "z ~ x3 + x4"])
    fit = estimator(dg.BayesianGame(dg.LinearPayoff(markets)), degree=15).fit
    assert_refused("15,504 columns in a polynomial", fit, markets)


def test_an_effect_for_each_of_many_pairs_is_refused_if_it_cannot_fit():
    actions = np.random.default_rng(0).integers(0, 2, (500, 40))
    markets = dg.Markets.from_arrays(actions, np.ones((500, 40, 1)), terms=["Intercept"])
    game = dg.BayesianGame(dg.LinearPayoff(markets, rivals="each"))
    with device.pretending(device.Device(False, 4 * 2**30)):
        assert_refused("33 GB.*rivals='count'", dg.MaximumLikelihood(game).fit, markets)
