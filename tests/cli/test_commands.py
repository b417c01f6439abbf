import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import diffgames as dg
from diffgames.cli.app import app
from diffgames.numerics import compilation

D = "y,x\n0,0\n0,0\n0,0\n1,0\n0,1\n1,1\n1,1\n1,1\n"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "d.csv").write_text(D)
    return tmp_path / "d.csv"


def test_the_version():
    assert run("--version").stdout == f"diffgames {dg.__version__}\n"


def test_a_command_leaves_later_fits_their_optimisations(file):
    assert run("fit", file, "-f", "y ~ x", "--covariance", "hessian").exit_code == 0
    assert "xla_backend_optimization_level" not in compilation.compiler_options()


def test_json_is_alone_on_standard_output(file):
    file.write_text(D + "1,\n")
    result = run("fit", file, "-f", "y ~ x", "--json", "--covariance", "hessian")
    report = json.loads(result.stdout)
    assert result.exit_code == 0 and "dropped" in result.stderr
    assert list(report) == ["converged", "status", "n_markets", "log_likelihood", "params", "notes"]
    assert "Markets dropped for missing values: 1" in report["notes"]
    assert report["params"]["y.x"] == pytest.approx({"estimate": 2.1972, "std_error": 1.633}, 1e-4)


@pytest.mark.slow
def test_where_takes_a_column_or_unique(file):
    rows = D.splitlines()
    file.write_text("\n".join([f"{rows[0]},use", *(f"{row},1" for row in rows[1:]), "0,1,0"]))
    picked, unique = (
        json.loads(run("fit", file, "-f", "y ~ x", "--json", "--where", where).stdout)
        for where in ("use", "unique")
    )
    assert picked["params"]["y.x"]["estimate"] == pytest.approx(np.log(9))
    assert unique["params"]["y.x"]["estimate"] == pytest.approx(np.log(4.5))
    assert picked["set_aside"] == 1 and "set_aside" not in unique
    assert (picked["n_markets"], unique["n_markets"]) == (8, 9)


def test_a_failed_fit_prints_its_table_and_exits_1(file):
    file.write_text(D.replace("0,1\n", "1,1\n"))
    result = run("fit", file, "-f", "y ~ x")
    assert result.exit_code == 1 and "NOT CONVERGED" in result.stdout


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-f", "y ~ z"], "no column 'z'"),
        (["-f", "y ~ x", "--estimator", "gm"], "Did you mean 'gmm'"),
        (["-f", "y ~ x", "--draws", "5"], "'--draws' has no meaning"),
        (["-f", "y ~ x", "--estimator", "gmm", "--degree", "0"], "1 moments for 2 parameters"),
        (["-f", "y ~ x", "--fixed", "y.x"], "name=value"),
        (["-f", "y ~ x", "--estimator", "pairwise"], "needs --unit"),
        (["-f", "y ~ x", "--game", "incumbent"], "needs --share"),
    ],
)
def test_bad_input_is_one_line_and_exits_2(file, flags, words):
    result = run("fit", file, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr and result.stderr.count("\n") == 1


def test_a_failed_write_costs_neither_the_estimates_nor_other_files(file, tmp_path):
    outputs = ["--save", tmp_path / "fit", "--plot", tmp_path / "p.png"]
    result = run("fit", file, "-f", "y ~ x", "--table", tmp_path / "no/t.tex", *outputs)
    assert result.exit_code == 2 and "2.1972" in result.stdout and "Cannot write" in result.stderr
    assert dg.load(tmp_path / "fit")["y.x"] == pytest.approx(np.log(9))
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_an_output_never_overwrites_the_data(file):
    assert run("fit", file, "-f", "y ~ x", "--table", file).exit_code == 2
    assert file.read_text() == D


@pytest.mark.slow
def test_monte_carlo_reports_and_lists_the_designs():
    result = run(
        "monte-carlo", "two-player-entry", "--markets", 300, "--replications", 20, "--json"
    )
    rivals = json.loads(result.stdout)["params"]["rivals"]
    assert rivals["truth"] == -1.5 and abs(rivals["bias"]) < 4 * rivals["bias_sim_error"]
    assert "five-player-entry" in run("monte-carlo", "nothing").stderr


@pytest.mark.slow
def test_a_run_from_the_cache_prints_the_same_and_no_error(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "diffgames", "demo"]
    first, second = (subprocess.run(command, env=environment, capture_output=True) for _ in "12")
    assert list((tmp_path / "diffgames").iterdir())
    assert second.stdout == first.stdout and second.returncode == 0 and not second.stderr


@pytest.mark.slow
def test_the_demo_runs_where_the_cache_cannot_be_written(file):
    environment = os.environ | {"XDG_CACHE_HOME": str(file)}
    command = [sys.executable, "-m", "diffgames", "demo"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    _, truth, estimate, error = done.stdout.splitlines()[-1].split()
    assert abs(float(estimate) - float(truth)) < 3 * float(error) and not done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "formula", "flags", "rows"),
    [
        (
            "lowes_homedepot_2020/entry_loc3_w_filter.csv",
            "I({player} > 0) ~ population + income_per_capita + `{player} warehouse distance`",
            ["--players", "HD,LOW", "--shared", "rivals"],
            896,
        ),
        (
            "toivanen_waterson_uk_burgers/uk_burgers.csv",
            "{player}_entdum ~ population + avg_rent + {player}_stock",
            ["--players", "mcd,bk", "--shared", "rivals", "--cluster", "district_code"],
            2110,
        ),
    ],
)
def test_real_files_are_fitted_as_they_are(reference, path, formula, flags, rows):
    result = run("fit", reference / "data" / path, "-f", formula, *flags, "--json")
    report = json.loads(result.stdout)
    assert report["set_aside"] > 0 and f"estimate: {report['set_aside']}. No" in result.stdout
    # Lowe's estimate lies where multiplicity begins.
    assert report["status"] == ("several_equilibria" if "lowes" in path else "converged")
    assert report["n_markets"] + report["set_aside"] == rows
    assert rows == len(pd.read_csv(reference / "data" / path))


@pytest.mark.slow
def test_like_firms_with_bounds_and_thresholds(file):
    towns = dg.designs.like_firms().draw(0, 400)
    table = pd.DataFrame(np.asarray(towns.covariates[:, 0]), columns=towns.terms)
    table.assign(n=towns.actions[:, 0]).drop(columns="Intercept").to_csv(file, index=False)
    flags = ["fit", file, "-f", "n ~ people + income", "--game", "symmetric", "--most", 2, "--json"]
    result = run(*flags, "--bounds", "income=:0.1,people=0:", "--thresholds", "people")
    report = json.loads(result.stdout)
    assert report["at_bound"] == ["income"] and 0 < report["proportional_p_value"] < 1
    assert report["params"]["income"] == {"estimate": 0.1, "std_error": None}
    assert report["thresholds"]["threshold[2]"]["estimate"] == pytest.approx(2, abs=0.3)
    misnamed = run(*flags, "--bounds", "income=:0.1,people=0:", "--thresholds", "peple")
    assert misnamed.exit_code == 2 and json.loads(misnamed.stdout)["converged"]
    assert "name=low:high" in run(*flags, "--bounds", "income=0").stderr


@pytest.mark.slow
def test_a_profile_takes_the_place_of_the_fit(file, tmp_path):
    saved, plot = tmp_path / "sets.npz", tmp_path / "profile.png"
    flags = "--profile", "y.Intercept", "--level", 0.9, "--json", "--save", saved, "--plot", plot
    result = run("fit", file, "-f", "y ~ x", *flags)
    report = json.loads(result.stdout)
    ((low, high),) = report["sets"]["y.Intercept"]["pieces"]
    lost = [np.log(27 / 256) - x + 4 * np.logaddexp(0, x) for x in (low, high)]
    np.testing.assert_allclose(2 * np.array(lost), 2.7055, atol=0.01)
    assert result.exit_code == 0 and dg.load(saved).conf_int() == (low, high) and plot.exists()
    assert run("fit", file, "-f", "y ~ x", "--level", 0.9).exit_code == 2


@pytest.mark.slow
def test_a_confidence_set_and_a_study_of_profiles(tmp_path):
    (path := tmp_path / "d.csv").write_text("A,B,n\n0,0,200\n0,1,300\n1,0,400\n1,1,100\n")
    flags = ["fit", path, "-f", "{player} ~ 1", "--players", "A,B", "--counts", "n", "--json"]
    flags += ["--game", "complete", "--pure", "--shared", "rivals", "--confidence-set", "rivals"]
    report = json.loads(run(*flags).stdout)
    ((low, high),) = report["sets"]["rivals"]["pieces"]
    assert report["converged"] and not report["empty"] and low < high < 0
    assert "no meaning" in run(*flags, "--estimator", "gmm").stderr
    options = "--markets", 400, "--replications", 2, "--profile", "rivals", "--json"
    study = json.loads(run("monte-carlo", "two-player-entry", *options).stdout)
    errors = study["params"]["rivals"]["mean_std_error"]
    width = study["intervals"]["profile"]["rivals"]["median_width"]
    assert width == pytest.approx(2 * 1.96 * errors, rel=0.1)


@pytest.mark.parametrize("output", ["~/d.csv", "{home}/./d.csv", "{home}/linked.csv"])
def test_no_spelling_of_the_data_file_is_overwritten(output, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (data := tmp_path / "d.csv").write_text(text := "x,y\n0,0\n0,1\n1,0\n1,1\n")
    (tmp_path / "linked.csv").hardlink_to(data)
    flags = ["-f", "y ~ x", f"--table={output.format(home=tmp_path)}"]
    result = CliRunner().invoke(app, ["fit", str(data), *flags])
    assert result.exit_code == 2 and "overwrite" in result.output and data.read_text() == text
