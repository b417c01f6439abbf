"""Games: the base class, what it implies and what it may offer, and a folder per game."""

from diffgames.games.game import AbstractGame, over_markets
from diffgames.games.notes import Note
