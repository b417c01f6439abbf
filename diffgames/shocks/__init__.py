"""Distributions of the private shock."""

from diffgames.shocks.flexible import FlexibleShock
from diffgames.shocks.laws import AbstractShock, Logistic, Normal
