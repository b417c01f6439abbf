"""Games: the base class, what games share, and a folder per game."""

from diffgames.games.game import AbstractGame, over_markets
from diffgames.games.notes import Note
