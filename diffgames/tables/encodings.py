"""Which code page a file is in, when it is not UTF-8 and nobody said."""

import codecs
import re

from diffgames.inputs import DataError, warn
from diffgames.tables.table import plain

LATIN = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850")
OTHERS = ("cp1251", "cp1253", "cp932", "gbk", "cp949")
ENOUGH = 8  # distinct accents, below which statistics of languages are no guide

_ACCENTED_WORD = re.compile(r"[A-Za-z\x80-\U0010ffff]+")
_PUNCTUATION = "\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u201e\u2026°²³ºª\u00b4·®«»€"


def require_known(encoding: object) -> None:
    """Refuse a name that is no encoding of text."""
    try:
        known = isinstance(encoding, str) and codecs.lookup(encoding)._is_text_encoding
    except (LookupError, ValueError):
        known = False
    if not known:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.")


def guess(sample: bytes, name: str, wanted: set[str], usual: str | None = None) -> str:
    """The code page in which the wanted names appear, or else the likeliest, with a warning.

    The `usual` one for this kind of file goes without a warning.
    """
    lines = [line for line in sample.splitlines() if not line.isascii()]
    accented = b"\n".join(lines[:200])[:100_000]

    def named(page: str) -> int:
        cells = re.split(r'[,;\t|"\n]', accented[:20_000].decode(page, errors="replace"))
        return len({plain(cell) for cell in cells if not cell.isascii()} & wanted)

    best = max([_likeliest(accented), *LATIN, *OTHERS], key=named)
    if not named(best) and best != usual:
        warn(
            f"{name!r} is not UTF-8, and was read as {best}. That affects no number; if labels "
            "look wrong, give encoding= (--encoding)."
        )
    return best


def _likeliest(accented: bytes) -> str:
    """A Latin page in which the words look like words, or else the choice of a detector."""
    import charset_normalizer

    shares = {page: _odd_share(accented.decode(page, errors="replace")) for page in LATIN}
    sensible = [page for page in LATIN if shares[page] == min(shares.values()) <= 0.1]
    if sensible and len({byte for byte in accented if byte > 127}) < ENOUGH:
        return sensible[0]
    guesses = charset_normalizer.from_bytes(accented)
    likely = [page for each in guesses for page in each.could_be_from_charset]
    agreed = [page for page in sensible if page in likely]
    return [*agreed, *sensible, *likely, LATIN[0]][0]


def _odd_share(text: str) -> float:
    """Of the words with accents, the share that no Latin alphabet would give."""
    words = {word for word in _ACCENTED_WORD.findall(text) if not word.isascii()}
    parts = [part for word in words for part in re.split(f"[{_PUNCTUATION}]", word)]
    return sum(map(_is_odd, parts)) / max(len(words), 1)


def _is_odd(word: str) -> bool:
    if word.isascii() or len(word) == 1:
        return word == "\ufffd"
    capital_inside = any(not c.isascii() and c.isupper() for c in word[1:]) and not word.isupper()
    crowded = re.search(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]+$|[ƒˆ]", word)
    return not word.isalpha() or capital_inside or bool(crowded)
