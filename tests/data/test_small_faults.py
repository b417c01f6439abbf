"""Small tables that are easy to misread, each with its right value or its refusal."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.numerics import device

D = pd.DataFrame({"x": [0, 0, 0, 0, 1, 1, 1, 1], "y": [0, 0, 0, 1, 0, 1, 1, 1]})


def logit(markets):
    return dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets))).fit(markets)


@pytest.mark.filterwarnings("error::diffgames.DiffgamesWarning")
def test_a_prediction_needs_no_action():
    fit = logit(dg.Markets.from_table(D, "y ~ x"))
    predicted = fit.predict(pd.DataFrame({"x": [0, 1, 1], "y": [0, None, 1]}))
    assert predicted["y"].tolist() == pytest.approx([0.25, 0.75, 0.75])
    with pytest.warns(dg.DiffgamesWarning, match="1 of 3 markets have a missing value"):
        assert dg.outcome_table(fit, {"x": [0, 1, 1], "y": [0, None, 1]}).observed.sum() == 2


def test_a_short_row_is_refused_until_it_says_which_value_is_missing(tmp_path):
    (path := tmp_path / "t.csv").write_text("y,x,z\n0,1,10\n1,20\n0,3,30\n1,4,40\n")
    with pytest.raises(dg.DataError, match=r"Row 3 .* a separator for each empty cell"):
        dg.Markets.from_table(path, "y ~ x")
    path.write_text(path.read_text().replace("1,20", "1,20,"))
    assert dg.Markets.from_table(path, "y ~ x").covariates[:, 0, 1].tolist() == [1, 20, 3, 4]


@pytest.mark.parametrize(
    "options", [dict(cluster="g"), dict(market="g", period="t"), dict(market="t", player="g")]
)
def test_two_spellings_of_one_name_are_refused_wherever_it_is_used(options):
    table = D.assign(g=["North", "North", "South", "south"] * 2, t=range(8))
    with pytest.raises(dg.DataError, match="'South' and 'south'"):
        dg.Markets.from_table(table, "y ~ x", **options)


def test_a_word_far_down_a_column_keeps_the_early_labels_as_written(tmp_path):
    rows = "0,007\n1,7\n" * 150_000 + "1,seven\n0,seven\n"
    (path := tmp_path / "t.csv").write_text("y,g\n" + rows)
    assert dg.Markets.from_table(path, "y ~ C(g)").terms[1:] == ("C(g)[T.7]", "C(g)[T.seven]")


@pytest.mark.slow
def test_a_number_of_firms_may_pass_the_limit_on_actions():
    markets = dg.Markets.from_table({"n": [0, 1, 2, 3, 4, 5, 75]}, "n ~ 1")
    fit = dg.MaximumLikelihood(dg.SymmetricEntryGame(markets, most=5)).fit(markets)
    assert fit.estimates == pytest.approx([1.0676, -0.5016, -0.3859, -0.3600, -0.3859], abs=1e-4)
    assert len(fit.predict({"n": [75, 2]})) == 2
    for game in (dg.LinearPayoff, dg.SymmetricEntryGame):
        with pytest.raises(dg.DataError, match=r"50|49"):
            game(markets)


def test_too_many_actions_are_refused():
    with pytest.raises(dg.DataError, match="61 actions, and the limit is 50"):
        dg.Markets.from_arrays([[0, 1], [1, 0]], np.ones((2, 2, 1)), n_actions=61)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step\n", {"job/memory.max": "4000", "job/step/memory.max": "max"}),
        ("0::/unseen\n", {"memory.max": "4000"}),
        ("3:cpu:/a\n2:memory:/job\n", {"memory/job/memory.limit_in_bytes": "4000"}),
    ],
)
def test_a_containers_memory_limit_is_seen(tmp_path, groups, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert device._container_limits(tmp_path) == [4000]
