import diffgames as dg
from tests.contract.contract import Case, Contract, over
from tests.games.own import Cartel, Entry, cartel_markets


def entry(seed):
    return dg.designs.two_player_entry().draw(seed, 400)


@over(
    Case("cartel", cartel_markets, lambda _: dg.MaximumLikelihood(Cartel()), "cost"),
    Case("cartel by gmm", cartel_markets, lambda _: dg.GMM(Cartel()), "cost"),
    Case("own entry", entry, lambda _: dg.MaximumLikelihood(Entry()), "cost"),
)
class TestOwnGames(Contract):
    pass
