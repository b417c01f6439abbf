import numpy as np
import pytest

import diffgames as dg
from diffgames.parameters import replaced


@pytest.mark.parametrize("gap", [1.0, 300.0])
def test_the_bound_on_the_density_holds_however_far_apart_the_knots(gap):
    """With every slope 1 the law is logistic. The bound is what proves an equilibrium unique."""
    shock = replaced(dg.FlexibleShock(), placement=np.array([[-3.1 * gap, gap]]))
    assert 0.25 <= shock._peak_density() < 0.26
