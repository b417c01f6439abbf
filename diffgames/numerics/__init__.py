"""The optimiser, the sandwich and test statistics: arrays in, arrays out."""

from diffgames.numerics.branches import in_turn, is_mapped, only_if
from diffgames.numerics.compilation import at_top_level, blank_result, compiled
from diffgames.numerics.custom_rules import explicit, sealed, without_derivatives
from diffgames.numerics.optimiser import MAX_STEPS, Local, Objective, Optimum, minimise
from diffgames.numerics.status import Status, fail_if, first_failure
