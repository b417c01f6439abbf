"""What a checkpoint knows of its study, and how much rounding it allows."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import diffgames as dg
from diffgames.experiments import options
from diffgames.experiments.checkpoint import Checkpoint
from diffgames.numerics import Status, device
from diffgames.results import archive
from tests.fits import EVERY

ACCELERATOR = device.Device(True, 2**33)
SAMPLES = Path(__file__).parents[1] / "samples"


def difference(old, new):
    stored = json.loads(json.dumps(options.described([old])))
    return options.difference(stored, options.described([new]))


def moments(game, market, power=1):
    return market["size"] ** power


CHANGES = {
    "max_steps was 7, not 200": lambda g, old: dg.MaximumLikelihood(g, max_steps=7 if old else 200),
    r"fixed\['size'\] was 1.0, not 2.0": lambda g, old: dg.GMM(g, fixed={"size": 2.0 - old}),
    "start was {}": lambda g, old: dg.GMM(g, start={} if old else {"size": 1.0}),
    "bounds": lambda g, old: dg.GMM(g, bounds={"rivals": (None, 1.0 * old)}),
    "shock was Logistic, not Normal": lambda g, old: dg.GMM(
        dg.BayesianGame(g.payoff, dg.Logistic() if old else dg.Normal())
    ),
    "mask held other numbers": lambda g, old: dg.GMM(g, where=np.arange(400) % 2 == old),
    "estimator.starts was 2": lambda g, old: dg.QuasiBayes(dg.MaximumLikelihood(g, starts=1 + old)),
    "power": lambda g, old: dg.GMM(g, moments=functools.partial(moments, power=1 + old)),
    "estimator was GMM, not Pseudo": lambda g, old: (dg.GMM if old else dg.PseudoLikelihood)(g),
}


@pytest.mark.parametrize("named", CHANGES)
def test_a_changed_option_is_named_though_the_results_agree(named, game, tmp_path):
    def checkpoint(old):
        return Checkpoint(tmp_path / "file", {}, options.described([CHANGES[named](game, old)]))

    results = {"draw": np.arange(3.0)}
    checkpoint(True).save(results)
    assert checkpoint(True).load(results).keys() == results.keys()
    with pytest.raises(dg.DataError, match=named):
        checkpoint(False).load(results)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY)
def test_an_estimator_that_is_built_again_is_the_same(name):
    assert difference(*(EVERY[name].build()[0] for _ in range(2))) is None


def test_rounding_and_a_field_that_one_side_lacks_are_no_difference(game):
    values = np.linspace(-1, 1, 5)
    assert difference(game.with_vector(values), game.with_vector(values + 1e-14)) is None
    assert difference(game.with_vector(values), game.with_vector(values[::-1])) is not None
    old = options.described(dg.GMM(game))
    old["fields"]["gone"] = old["fields"].pop("max_steps")
    assert options.difference(old, options.described(dg.GMM(game))) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_a_study_with_more_steps_is_refused_though_its_first_chunk_agrees(design, tmp_path):
    def study(max_steps, **options):
        estimator = dg.MaximumLikelihood(design.game, max_steps=max_steps)
        return dg.monte_carlo(design, estimator, n_markets=100, replications=20, key=2, **options)

    short, whole = study(7, checkpoint=(path := tmp_path / "study")), study(200)
    assert short.converged[0] and not short.converged.all() and whole.converged.all()
    content = path.read_bytes()
    with pytest.raises(dg.DataError, match="max_steps was 7, not 200"):
        study(200, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("on_accelerator", ["saving", "resuming"])
def test_an_accelerator_need_not_repeat_a_failed_search(on_accelerator, tmp_path):
    checkpoint, stalled = Checkpoint(tmp_path / "file", {}), np.arange(20) < 8
    saved = {"estimates": np.ones((20, 2)), "status": np.where(stalled, Status.STALLED, 0)}
    elsewhere = saved | {"estimates": saved["estimates"] + (np.arange(20) < 9)[:, None]}
    checkpoint.save(saved)
    with pytest.raises(dg.DataError, match="other results"):
        checkpoint.load(elsewhere)

    with device.pretending(ACCELERATOR if on_accelerator == "saving" else None):
        checkpoint.save(saved)
    with device.pretending(ACCELERATOR if on_accelerator == "resuming" else None):
        np.testing.assert_array_equal(checkpoint.load(elsewhere)["estimates"], saved["estimates"])
        with pytest.raises(dg.DataError, match="other results"):
            checkpoint.load(saved | {"estimates": 1.001 * saved["estimates"]})


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("checkpoint-*.npz")), ids=lambda x: x.stem)
@pytest.mark.filterwarnings("ignore:This checkpoint does not name")
def test_an_earlier_releases_checkpoint_loads_with_its_replications(path):
    found, saved = dg.load(path), archive.read(path, "checkpoint", 1)[1]
    if isinstance(found, dg.Bootstrap):
        np.testing.assert_array_equal(found.draws, saved["estimates"])
        assert found.std_error("rivals") == pytest.approx(saved["estimates"][:, -1].std(ddof=1))
        assert "rivals" in str(dg.table(found))
    else:
        np.testing.assert_array_equal(found.estimates, saved["estimates.0"])
        np.testing.assert_array_equal(found.std_errors, saved["std_errors.0"])
        assert np.isnan(found.truth).all() and found.replications == len(saved["status.0"])


@pytest.mark.slow
def test_a_loaded_checkpoint_prints_as_its_study_or_bootstrap_did(design, tmp_path):
    size = dict(replications=4, key=0)
    study = dg.monte_carlo(design, n_markets=200, checkpoint=tmp_path / "study", **size)
    draws = dg.bootstrap(
        design.estimator, design.draw(0, 200), checkpoint=tmp_path / "draws", **size
    )
    assert str(dg.load(tmp_path / "study")) == str(study)
    assert str(dg.load(tmp_path / "draws")) == str(draws)


@pytest.mark.parametrize(
    "change",
    [{"status.0": np.full(4, 99)}, {"std_errors.0": np.ones((3, 5))}, {"estimates.1": np.ones(4)}],
)
@pytest.mark.filterwarnings("ignore:This checkpoint does not name")
def test_a_checkpoint_that_is_not_whole_is_refused(change, tmp_path):
    header, saved = archive.read(SAMPLES / "checkpoint-1-release-study.npz", "checkpoint", 1)
    archive.write(tmp_path / "file", "checkpoint", 1, header, saved | change)
    with pytest.raises(dg.DataError, match="damaged"):
        dg.load(tmp_path / "file")
