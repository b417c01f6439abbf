"""Games as a user writes them: the manual's, and our own Bayesian game again."""

import jax
import jax.numpy as jnp

import diffgames as dg
from tests.test_manual import ROOT, blocks

SOURCE = blocks(ROOT / "docs" / "own-game.md")[0]
exec(SOURCE, names := {"__name__": "manual"})
Cartel = names["Cartel"]
TRUTH = dict(intercept=1.5, cost=-1.0, rivals=-2.0, collusion=0.5)


def cartel_markets(seed, n=1500):
    return Cartel(**TRUTH).simulate(dg.designs.two_player_entry().draw(seed, n), seed + 1)


def outer(p):
    return jnp.outer(jnp.array([1 - p[0], p[0]]), jnp.array([1 - p[1], p[1]]))


class Entry(dg.AbstractGame):
    intercept: float = 0.0
    size: float = 0.0
    cost: float = 0.0
    rivals: float = 0.0

    def reply(self, p, market):
        alone = self.intercept + self.size * market["size"] + self.cost * market["cost"]
        return market.available * jax.nn.sigmoid(alone + self.rivals * p[::-1])

    def play(self, market):
        return outer(dg.fixed_point(self.reply, jnp.full(2, 0.5), market).value)
