"""A column of periods as places in time, however pandas, Stata or a spreadsheet wrote them."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from diffgames.inputs import DataError

# Each label's time in a unit. Dates have two readings, as months and years differ in length.
Readings = dict[str, Float[np.ndarray, " labels"]]

MONTHS_IN = {"h": 6, "s": 6, "q": 3, "m": 1}
PART = re.compile(r"(\d{4})[-./ ]?([hsqmw]|(?<=[-/]))(\d\d?|(?<=[-/])\d{4})", re.IGNORECASE)
PART_FIRST = re.compile(r"^([hq]\d)[-/ ]?(\d{4})$", re.IGNORECASE)
DAY = re.compile(r"(\d{4}-\d\d-\d\d)([ T][^/]*)?(/.*)?")  # a week of pandas is "first/last"
FORMATS = ("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %Y", "%B %Y", "%b-%Y", "%Y/%m/%d", "%d.%m.%Y")
SLASHED = ("%d/%m/%Y", "%m/%d/%Y")
YEARS = range(1800, 2200)


def readings(name: str, labels: pd.Index) -> Readings:
    """The times that these distinct labels stand for."""
    words = [PART_FIRST.sub(r"\2\1", str(label).strip()) for label in labels]
    if labels.dtype.kind in "fiu":
        return _of_numbers(name, labels.to_numpy(float), words)
    parts = [part for word in words if (part := PART.fullmatch(word))]
    if len(parts) == len(words) and (found := _of_parts(parts)):
        return found
    in_days = all(re.fullmatch(r"-?\d+ days?.*", word) for word in words)
    if in_days and not (spans := pd.to_timedelta(words, errors="coerce")).hasnans:
        return {"days": np.asarray(spans / pd.Timedelta(days=1))}
    dates = [each for each in _dates(words) if not each[0].hasnans]
    if len(dates) == 2 and not dates[0][0].equals(dates[1][0]):
        raise DataError(
            f"The dates in {name!r}, such as {words[-1]!r}, could have the day or the month first. "
            "Write them as 2010-03-31."
        )
    if not dates:
        raise DataError(
            f"The periods in {name!r}, such as {words[0]!r}, have no order that we can be sure of. "
            "Use numbers, dates such as 2010-03-31, or labels such as 2010q1, 2010m3 and 2010w12."
        )
    return _of_dates(*dates[0])


def _dates(words: list[str]) -> Iterator[tuple[pd.DatetimeIndex, pd.DatetimeIndex]]:
    """The dates in their own time zone, and the instants, under each format that could be meant."""

    def read(texts: list[str], form: str) -> pd.DatetimeIndex:
        return pd.to_datetime(texts, format=form, errors="coerce", utc=True)

    days = [day for word in words if (day := DAY.fullmatch(word))]
    if len(days) == len(words):
        local, instants = [day[1] for day in days], [day[1] + (day[2] or "") for day in days]
        yield read(local, "ISO8601"), read(instants, "ISO8601")
    for form in SLASHED if re.match(r"\d\d?/", words[0]) else FORMATS:
        yield (read(words, form),) * 2


def _of_dates(local: pd.DatetimeIndex, instants: pd.DatetimeIndex) -> Readings:
    days = (instants - instants.min()) / pd.Timedelta(days=1)
    return {"months": np.asarray(12 * local.year + local.month, float), "days": np.asarray(days)}


def _of_parts(parts: list[re.Match[str]]) -> Readings | None:
    """Labels that are a year and a part of it, or a fiscal year."""
    years, numbers = (np.array([float(part[k]) for part in parts]) for k in (1, 3))
    kind, *others = {part[2].lower() for part in parts}
    if others:
        return None
    if not kind and np.all((numbers == (years + 1) % 100) | (numbers == years + 1)):
        return {"months": 12 * years}
    kind = kind or ("m" if numbers.max() <= 12 else "w")
    if numbers.min() < 1 or numbers.max() > (53 if kind == "w" else 12 / MONTHS_IN[kind]):
        return None
    if kind != "w":
        return {"months": 12 * years + MONTHS_IN[kind] * numbers}
    # Stata's years have 52 weeks, so a 53rd counts only in the years that show one.
    longer = np.searchsorted(np.unique(years[numbers == 53]), years)
    return {"days": 7 * (52 * years + longer + numbers)}


def _of_numbers(name: str, values: Float[np.ndarray, " labels"], words: list[str]) -> Readings:
    if not np.isfinite(values).all():
        raise DataError(f"A period in {name!r} is infinite. Correct it or drop the row.")
    dated = all(re.fullmatch(r"\d{8}", word) and int(word[:4]) in YEARS for word in words)
    if dated and not (dates := pd.to_datetime(words, format="%Y%m%d", errors="coerce")).hasnans:
        return _of_dates(dates, dates)
    # The digits of 20104, 201012, 2010.4 and 2010.12, and the most that they can be as a part.
    for scale, base, most in ((1, 10, 4), (1, 100, 53), (10, 10, 4), (100, 100, 12)):
        codes = np.round(values * scale)
        years, parts = np.divmod(codes, base)
        coded = np.allclose(codes, values * scale, 0, 0.02) and np.isin(years, YEARS).all()
        coded = coded and np.any(np.isin(np.diff(np.sort(codes)), (1, 2, 3, 6)))  # as parts step
        if coded and np.ptp(years) and np.ptp(parts) and 1 <= parts.min() <= parts.max() <= most:
            year, part = int(years[0]), int(parts[0])
            raise DataError(
                f"The periods in {name!r}, such as {words[0]} and {words[-1]}, could be counts of "
                f"days or years, or could be years with a quarter, month or week. Write those as "
                f"{year}q{min(part, 4)}, {year}m{min(part, 12)} or {year}w{part}. If they are "
                "counts, subtract the first from all."
            )
    return {"units": values}
