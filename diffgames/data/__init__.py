"""`Markets`, the data of a game, and subsets of them."""

from diffgames.data.markets import INTERCEPT, Market, Markets
from diffgames.data.subsets import Subset, Where
