"""What players earn, before shocks."""

from diffgames.payoffs.linear import LinearPayoff
from diffgames.payoffs.neural import NeuralPayoff
from diffgames.payoffs.payoff import AbstractPayoff, Cdf
