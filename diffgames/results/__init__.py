"""What estimators and tests return."""

from diffgames.results.estimates import Estimates
from diffgames.results.fit import Fit
from diffgames.results.hypothesis import TestResult
from diffgames.results.shock_law import ShockLaw
