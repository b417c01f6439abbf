"""A table of bids as checked arrays. The reading itself is that of `Markets.from_table`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from diffgames.inputs import DataError
from diffgames.tables import files, formulas, levels
from diffgames.tables.labelled import is_missing


class BidTable(NamedTuple):
    """The rows of the table, with auctions and firms as numbers. `terms` has no intercept."""

    amounts: Float[np.ndarray, " rows"]
    terms: Float[np.ndarray, "rows terms"]
    names: list[str]
    auction: Int[np.ndarray, " rows"]
    firm: Int[np.ndarray, " rows"]
    estimates: Float[np.ndarray, " auctions"]
    auctions: tuple[object, ...]
    firms: tuple[str, ...]


def read(
    source: object,
    formula: str,
    auction: str,
    firm: str,
    estimate: str,
    reading: Mapping[str, object],
) -> BidTable:
    """Read a row per auction and firm, and refuse what no auction could have produced."""
    bid, side = formulas.split(formula)
    bid, variables = bid.strip("`"), formulas.variables(side)
    table = files.read(source, {bid, auction, firm, estimate, *variables}, reading)

    def refuse(rows: Bool[np.ndarray, " rows"], problem: str, remedy: str) -> None:
        if np.any(rows):
            raise DataError(f"{problem} in {table.row(int(np.argmax(rows)))}. {remedy}")

    amounts, estimates = table.numbers(bid), table.numbers(estimate)
    labels = {name: table.identifiers(name).remove_unused_categories() for name in (auction, firm)}
    columns = {name: table.covariate(name, category) for name, category in variables.items()}
    for name, column in [*labels.items(), *columns.items()]:
        remedy = "Fill it, or drop the auction." + table.hint_on_marks([name])
        refuse(is_missing(column), f"{name!r} is missing", remedy)
    for name, found in labels.items():
        levels.check_spelling(name, found.categories, is_term=False)
    auctions, firms = (labels[name].codes.astype(int) for name in (auction, firm))
    refuse(amounts <= 0, f"{bid!r} is not positive", "Leave it empty where a firm did not bid.")
    refuse(~(estimates > 0), f"{estimate!r} is not a positive number", "Give every row one.")
    each = np.zeros(len(labels[auction].categories))
    each[auctions] = estimates
    refuse(each[auctions] != estimates, f"{estimate!r} varies within an auction", "Give each one.")
    repeated = pd.DataFrame({"auction": auctions, "firm": firms}).duplicated().to_numpy()
    refuse(repeated, "A firm appears again in the same auction", "Keep one row for each.")

    values, names, *_ = formulas.matrix(side, columns, len(amounts))
    refuse(~np.isfinite(values).all(1), "A term is not finite", "A log needs positive values.")
    kept = [k for k, name in enumerate(names) if name != "Intercept"]
    terms = values[:, kept], [names[k] for k in kept]
    named = tuple(labels[auction].categories), tuple(map(str, labels[firm].categories))
    return BidTable(amounts, *terms, auctions, firms, each, *named)
