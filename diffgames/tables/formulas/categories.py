"""A factor that is a category: its levels, from the data or from the fit, and its contrasts."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C
from formulaic.transforms.contrasts import TreatmentContrasts

from diffgames.inputs import DataError, limits, quoted, shortened
from diffgames.tables import levels
from diffgames.tables.formulas.evaluation import Category
from diffgames.tables.labelled import Labelled


def is_category(value: object) -> bool:
    """Whether a factor's value holds levels rather than amounts."""
    if isinstance(value, Labelled):
        return value.coding.reading == "levels"
    return isinstance(value, Category) or getattr(value, "dtype", np.dtype(float)).kind in "OU"


def coded(text: str, value: Any, known: list[Any] | None) -> tuple[Any, list[Any]]:
    """The factor as formulaic takes it, and its levels: the `known` ones, if there are any."""
    data, contrasts, stated, spans_intercept = (
        value if isinstance(value, Category) else Category(value)
    )
    labelled = data if isinstance(data, Labelled) else None
    if known is None and stated is not None:
        known = [labelled.level_of(level) if labelled else level for level in stated]
    if labelled:
        data = labelled.categorical(known)
    if np.ndim(data) != 1:
        raise ValueError("a category is one column")
    found = pd.Categorical(data).remove_unused_categories()
    if (found.codes < 0).any():
        raise ValueError("it is missing in some rows")
    remedy = (
        f"{shortened(text)!r} alone gives that many; an identifier used as a category is the "
        "usual cause. Remove it, or pool its levels."
    )
    limits.require_within("terms", len(known or found.categories), limits.TERMS, remedy)
    if known is None:
        known = found.categories.tolist()
    places = np.array(levels.places(found.categories.tolist(), known), int)
    if (places < 0).any():
        raise DataError(
            f"{shortened(text)!r} meets a category that the fit never saw, or that levels= leaves "
            f"out: {quoted(found.categories[places < 0], 5)}. Recode or drop those rows."
        )
    if isinstance(contrasts, TreatmentContrasts):
        base = labelled.level_of(contrasts.base, known) if labelled else contrasts.base
        if (place := levels.places([base], known)[0]) >= 0:
            contrasts = dataclasses.replace(contrasts, base=known[place])
    ordered = pd.Series(pd.Categorical.from_codes(places[found.codes], pd.Index(known)))
    return C(ordered, contrasts, spans_intercept=spans_intercept), known
