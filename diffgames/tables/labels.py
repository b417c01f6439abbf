"""The table's own index, carried by markets without changing what they compile to."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int


class _Aside(str):
    """An index that a static field can hold. All equal "", so another compiles nothing."""

    index_: Any
    token: int

    @classmethod
    def of(cls, index: Any, token: int) -> Self:
        aside = cls()
        aside.index_, aside.token = index, token
        return aside


class Labels(eqx.Module):
    """Each market's place in an index.

    A compiled function may hand back the index of an earlier call, which the `token` gives away.
    That is 0 for all the rows of a table that only numbers them.
    """

    places: Int[Array, " markets"]
    token: Int[Array, ""]
    aside: str = eqx.field(static=True)

    @classmethod
    def of(cls, index: Any, whole: bool) -> Self:
        """The labels of markets that follow this pandas index, which may be a `whole` table's."""
        import pandas as pd

        token = 0
        if not (whole and index.equals(pd.RangeIndex(len(index))) and index.name is None):
            hashes = pd.util.hash_pandas_object(index.to_frame(index=False)).to_numpy()
            token = 1 + int(hashes.sum() % (2**31 - 1))
        places = np.arange(len(index), dtype=np.int32)
        return cls(places, np.asarray(token, np.int32), _Aside.of(index, token))  # type: ignore[arg-type]

    def index(self) -> Any:
        """The markets' pandas index, or None if it was lost."""
        if not int(self.token):
            import pandas as pd

            return pd.Index(np.asarray(self.places, int))
        if not isinstance(self.aside, _Aside) or self.aside.token != int(self.token):
            return None
        return self.aside.index_[np.asarray(self.places)]
