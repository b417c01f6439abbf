"""The flags of one command, and the lists and pairs that they spell."""

from collections.abc import Callable
from typing import Any

from diffgames.inputs import DataError, quoted


class Flags:
    """The flags that were given. Each is taken once, and one that is left over is an error."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.left = {
            name: value
            for name, value in values.items()
            if value is not None and value is not False and value not in ([], ())
        }

    def take(self, *names: str) -> dict[str, Any]:
        """Those of these flags that were given, as keyword arguments."""
        return {name: self.left.pop(name) for name in names if name in self.left}

    def listed(self, name: str) -> list[str]:
        """A flag's comma-separated items. A comma inside brackets belongs to its item."""
        items, depth = [""], 0
        for character in self.left.pop(name, ""):
            depth += (character in "([") - (character in ")]")
            if character == "," and depth == 0:
                items.append("")
            else:
                items[-1] += character
        return [item.strip() for item in items if item.strip()]

    def pairs(self, name: str, read: Callable[[str], Any], example: str) -> dict[str, Any]:
        """A flag's `name=value` items, with each value `read`."""
        items = (item.rpartition("=") for item in self.listed(name))
        try:
            return {key.strip(): read(value) for key, _, value in items}
        except ValueError:
            raise DataError(f"Write --{name} as {example}.") from None

    def values(self, name: str) -> dict[str, float]:
        """Those whose values are numbers."""
        return self.pairs(name, float, "name=value pairs, such as rivals=-1")

    def bounds(self) -> dict[str, Any]:
        """`--bounds` as a keyword argument, if it was given."""
        found = self.pairs("bounds", _ends, "name=low:high, such as rivals=:0")
        return {"bounds": found} if found else {}

    def unknowns(self) -> dict[str, Any]:
        """`--start`, `--fixed` and `--bounds` as keyword arguments."""
        return {"start": self.values("start"), "fixed": self.values("fixed")} | self.bounds()

    def require_used(self, use: str) -> None:
        """Refuse the flags that nothing took."""
        if self.left:
            unused = quoted("--" + name.replace("_", "-") for name in self.left)
            raise DataError(f"{unused} has no meaning for {use}. Leave it out.")


def _ends(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high
