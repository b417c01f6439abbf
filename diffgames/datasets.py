"""Published data sets, fetched from public repositories. The library ships none of them.

Files are checked against their SHA-256 and kept in your cache folder, or in `DIFFGAMES_DATA`. If
`DIFFGAMES_REFERENCE` names a folder, they are read from its `data/` and nothing is fetched.
"""

from __future__ import annotations

import hashlib
import itertools
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diffgames.inputs import DataError

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "airlines",
    "tire_dealers",
    "village_links",
    "villages",
    "walmart_kmart",
    "wholesale_club_moves",
    "wholesale_clubs",
]

HOST = "https://raw.githubusercontent.com"
SECONDS = 30


class _File(NamedTuple):
    name: str  # under data/, or in the cache
    address: str  # owner, repository, commit and path
    sha256: str | None


_CLUBS = "jrblevin/epl-replication/ab20cf057c991fbaf5759f46f0caeaba33b4d0a8/application"
_VILLAGES = "jgscott/STA380/691d1b0d58b740467ebc4488a849fd4ae4de520d/data"
_FILES = {
    "walmart_kmart": _File(
        "jia2008_walmart_kmart/jiadata2R.csv",
        "claudiolucinda/Topics_EIO/9df2b9e3aafa716620445cabf2e0aef6192adbc8/"
        "Entrada/Data/jiadata2R.csv",
        "927fa26f86f21a9b605fa1fff372fc559fe54787cfb01003d6498c50a6000b95",
    ),
    "airlines": _File(
        "ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta",
        "hasegawa-econ/Replication-Ciliberto-and-Tamer-2009-/"
        "df21d3b579def6d2358a3f60b93aab123f8c9fc7/data/row/CilibertoTamerEconometrica.dta",
        "f046e41c9e7624c965d70264d50f08ae12f34d24f8a8b045c40886364df756ea",
    ),
    "wholesale_clubs": _File(
        "dearing_blevins2025_wholesale_clubs/clubstore_county.csv",
        f"{_CLUBS}/clubstore_county.csv",
        "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29",
    ),
    # The source has tabs where the reference copy has commas, so its numbers are checked instead.
    "wholesale_club_moves": _File(
        "dearing_blevins2025_wholesale_clubs/size_transition_counts.csv",
        f"{_CLUBS}/ptrans.txt",
        None,
    ),
    "tire_dealers": _File(
        "bresnahan_reiss1991_tires/tire_dealers.csv",
        "jmbejara/bfi-reu-2019/a70d2ca1595a475f4cc3bb195390f734a48d8fbb/"
        "BresnahanAndReiss1991_DATA.csv",
        "2ae9eac5e59ffc9c5766c88cd89868bf7334d6933b13566cd0edf5afaab4e74a",
    ),
    "villages": _File(
        "banerjee2013_microfinance/households.csv",
        f"{_VILLAGES}/microfi_households.csv",
        "1d26386fb1e53083f9305ac702187cdc023f4a36456d8e7b67c50b3f77a54e38",
    ),
    # The source lists each link both ways, so here too the numbers are checked.
    "village_links": _File(
        "banerjee2013_microfinance/links.csv", f"{_VILLAGES}/microfi_edges.txt", None
    ),
}
_LINKS = "06199f54eec84ae89285bc77e737cb06b0c362e6a156a940f11b3f526aad2dd4"
_MOVES = "5c215f38d7ef0dd2f786f10c7fc67e9776ef125ad11f87d836057791b178d1c4"


def _path(name: str) -> Path:
    file = _FILES[name]
    url = f"{HOST}/{file.address}"
    if folder := os.environ.get("DIFFGAMES_REFERENCE"):
        path = Path(folder, "data", file.name)
        if not path.is_file():
            raise DataError(
                f"DIFFGAMES_REFERENCE is set, but there is no {path}. Save {url} there, or unset "
                "it to download the file."
            )
        if file.sha256 not in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
            raise DataError(f"{path} is not the published file. Replace it with {url}.")
        return path
    import pooch

    path = Path(os.environ.get("DIFFGAMES_DATA") or pooch.os_cache("diffgames") / "data", file.name)
    downloader = pooch.HTTPDownloader(timeout=SECONDS)
    try:
        return Path(pooch.retrieve(url, file.sha256, path.name, path.parent, downloader=downloader))
    except ValueError:
        raise DataError(
            f"What came from {url} is not the published file, so it was not kept. Try again, or "
            f"save a copy whose SHA-256 is {file.sha256} as {path}."
        ) from None
    except OSError as error:
        raise DataError(
            f"The data could not be fetched ({type(error).__name__}). Download {url} elsewhere, "
            f"and save it as {path}. DIFFGAMES_DATA can name another folder."
        ) from None


def _frame(name: str) -> pd.DataFrame:
    import pandas as pd

    path = _path(name)
    return pd.read_stata(path) if path.suffix == ".dta" else pd.read_csv(path)


def walmart_kmart() -> pd.DataFrame:
    """Walmart and Kmart in 2,065 US counties in 1997.

    Compiled by Panle Jia (Econometrica, 2008), in the version of Ellickson and Misra (Marketing
    Science, 2011). The repository that hosts it is under GPL-3.0; we found no licence from Jia.

    Columns:

    - `county`: its number. `WalMart`, `Kmart`: 1 where the chain is present.
    - `population`, `SPC`: the logs of thousands of residents, and of retail sales per resident.
    - `urban`: the urban share. `MidWest`, `southern`: regions.
    - `dBenton`: the log distance from Walmart's home county.
    - `smallstores`: the number of small discount stores.
    - `dKmart`, `dWMart`, `X2`, `X3`: measures of each chain's stores nearby.
    - `X1`, `count0`, `count1`, `count2`, `nfirms`: functions of who is present.

    >>> dg.datasets.walmart_kmart().shape
    (2065, 19)
    """
    return _frame("walmart_kmart")


def airlines() -> pd.DataFrame:
    """Six airlines on 2,742 US routes.

    Compiled by Federico Ciliberto and Elie Tamer (Econometrica, 2009). Neither they nor the hosting
    repository state a licence. The file has few labels, so the units below are inferred.

    Columns, where `<C>` is AA, DL, UA, AL (other large airlines), LCC (low-cost carriers) or WN:

    - `market`: the two airports. `airline<C>`: 1 where the carrier serves the route.
    - `marketsize`: the ends' geometric mean population, in millions.
    - `marketdistance`: thousands of miles.
    - `fromcenterdistance`, `mindistance`: from the country's centre, and to another airport.
    - `percapitaincmarket`, `changeincmarket`: income per head, and its growth.
    - `wrightamendmDAL`, `dallasmarket`: 1 under the Wright Amendment, and at a Dallas airport.
    - `marketpresence<C>`: the carrier's share of the routes from both ends.
    - `mindistancefromhub<C>`: the detour through its best hub, which stands for its cost.

    >>> dg.datasets.airlines().shape
    (2742, 27)
    """
    return _frame("airlines")


def wholesale_clubs() -> pd.DataFrame:
    """Sam's Club, Costco and BJ's in 1,610 US counties, from 2010 to 2021.

    Compiled by Adam Dearing and Jason Blevins (Review of Economic Studies, 2025), under the
    three-clause BSD licence.

    Columns:

    - `market`, `year`: an anonymous county, and the year.
    - `active1`, `active2`, `active3`: 1 where each chain, in that order, has a store.
    - `lactive1`, `lactive2`, `lactive3`: the same a year earlier.
    - `pop`: the log population, in five bins of equal width.

    >>> dg.datasets.wholesale_clubs().shape
    (19320, 9)
    """
    return _frame("wholesale_clubs")


def wholesale_club_moves() -> pd.DataFrame:
    """The probability of each next `pop`, in a row for each, which Dearing and Blevins use.

    It comes from twice as many years as their panel has, under the same licence.

    >>> dg.datasets.wholesale_club_moves().shape
    (5, 5)
    """
    import pandas as pd

    path = _path("wholesale_club_moves")
    rows = [
        line.replace(",", " ").split()[1:] for line in path.read_text("latin-1").splitlines()[1:]
    ]
    if hashlib.sha256(" ".join(itertools.chain(*rows)).encode()).hexdigest() != _MOVES:
        raise DataError(f"{path} does not hold the published counts. Delete it, and try again.")
    counts = pd.DataFrame([row for row in rows if row], range(1, 6), range(1, 6)).astype(float)
    return counts.div(counts.sum(axis=1), axis=0)


def tire_dealers() -> pd.DataFrame:
    """Tire dealers in 202 isolated US towns.

    Compiled by Timothy Bresnahan and Peter Reiss (Journal of Political Economy, 1991). Neither they
    nor the hosting repository state a licence. The file has no labels, so the units are inferred.

    Columns:

    - `ID`: the town. `TIRE`: its number of dealers.
    - `TPOP`, `OPOP`, `OCTY`: thousands who live in it, live near it, and commute out of its county.
    - `NGRW`, `PGRW`: the change in its population where that is negative, and where positive.
    - `ELD`: the share aged 65 or more. `PINC`: income per head, in thousands of dollars.
    - `LANDV`, `FFRAC`: the value of an acre of farm land, and the share of land in farms.
    - `LNHDD`: the log of heating degree days.

    >>> dg.datasets.tire_dealers().shape
    (202, 12)
    """
    return _frame("tire_dealers")


def villages() -> pd.DataFrame:
    """Whether 8,622 households in 38 Indian villages took a microfinance loan.

    Collected by Abhijit Banerjee, Arun Chandrasekhar, Esther Duflo and Matthew Jackson (Science,
    2013). This is a teaching extract, whose repository states no licence.

    Columns:

    - `hh`, `village`: the household and its village. `loan`: 1 if it took one.
    - `rooms`, `beds`, `electricity`, `roof`, `ownership`: its house. `religion`.
    - `leader`: 1 if it holds one of the village's leaders.

    >>> dg.datasets.villages().shape
    (8622, 10)
    """
    return _frame("villages")


def village_links() -> pd.DataFrame:
    """The links among those households, each once, as two values of `hh`.

    >>> dg.datasets.village_links().shape
    (40151, 2)
    """
    import pandas as pd

    path = _path("village_links")
    numbers = np.array(re.findall(r"\d+", path.read_text("latin-1")), int)
    pairs = np.unique(np.sort(numbers[: len(numbers) // 2 * 2].reshape(-1, 2)), axis=0)
    pairs = pairs[np.isin(pairs, villages().hh).all(1) & (pairs[:, 0] != pairs[:, 1])]
    if hashlib.sha256(str(pairs.tolist()).encode()).hexdigest() != _LINKS:
        raise DataError(f"{path} does not hold the published links. Delete it, and try again.")
    return pd.DataFrame(pairs, columns=["a", "b"])
