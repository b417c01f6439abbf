"""Checkpoints that format 1's first release wrote, of estimators whose defaults are now better."""

from pathlib import Path

import numpy as np
import pytest

import diffgames as dg
from diffgames.experiments.checkpoint import Checkpoint
from diffgames.experiments.defaults import as_earlier, defaults_in_force
from diffgames.results import archive

SAMPLES = Path(__file__).parent.parent / "samples"
STUDIES = {
    "sequential": (dg.designs.sequential_1, 1000, "revert=False.*boundary='known'"),
    "pairwise": (dg.designs.pairwise_1b, 300, "refine=False"),
    "network": (dg.designs.nonlinear_entry, 200, "recentre=False"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_it_resumes_with_the_options_that_its_refusal_names(name, tmp_path):
    (make, n_markets, named), path = STUDIES[name], tmp_path / "study"
    path.write_bytes((SAMPLES / f"checkpoint-1-{name}.npz").read_bytes())
    design, (header, saved) = make(), archive.read(path, "checkpoint", 1)
    today, earlier = design.estimator, as_earlier(design.estimator)
    # The refusal rests on the defaults alone, so today's estimator need not be compiled.
    checkpoint = Checkpoint(path, header["study"], defaults_in_force(today, ".0"))
    with pytest.raises(dg.DataError, match=named):
        checkpoint.load(saved)
    options = dict(n_markets=n_markets, replications=3, key=0, checkpoint=path)
    resumed = dg.monte_carlo(design, earlier, **options)
    np.testing.assert_array_equal(resumed.estimates[:2], saved["estimates.0"])
