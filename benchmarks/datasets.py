"""The reference data sets, each with its game, and a design with several equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import diffgames as dg
from benchmarks.harness import reference

WALMART_FILE = "data/jia2008_walmart_kmart/jiadata2R.csv"
AIRLINES_FILE = "data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.dta"
WALMART_FORMULAS = [
    "WalMart ~ population + SPC + urban + dBenton + southern",
    "Kmart ~ population + SPC + urban + MidWest",
]
WALMART_SHARED = ["population", "SPC", "urban", "rivals"]


def walmart():
    """Markets and game, or None without the data."""
    if path := reference(WALMART_FILE):
        markets = dg.Markets.from_table(path, WALMART_FORMULAS)
        return markets, dg.BayesianGame(dg.LinearPayoff(markets, WALMART_SHARED), dg.Normal())


def airlines():
    """Markets and game, or None without the data."""
    if path := reference("data/ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.csv"):
        markets = dg.Markets.from_table(
            path,
            "airline{player} ~ marketsize + marketdistance + marketpresence{player}"
            " + mindistancefromhub{player}",
            players=["AA", "DL", "UA", "AL", "LCC", "WN"],
        )
        payoff = dg.LinearPayoff(markets, shared=[*markets.terms[1:], "rivals"])
        return markets, dg.BayesianGame(payoff, dg.Normal())


def pure_airlines(more=""):
    """The six airlines under complete information, or None without the data."""
    if path := reference(AIRLINES_FILE):
        players = ["AA", "DL", "UA", "AL", "LCC", "WN"]
        formula = "airline{player} ~ marketsize + marketdistance + mindistancefromhub{player}"
        markets = dg.Markets.from_table(path, formula + more, players=players)
        payoff = dg.LinearPayoff(markets, shared=[*markets.terms[1:], "rivals"])
        options = dict(selection=dg.Priority(players), pure=True, market_effect=True)
        return markets, dg.CompleteInformationGame(payoff, "action", **options)


def clubs(estimated=False):
    """The wholesale clubs' panel and game, or None without the data."""
    if folder := reference("data/dearing_blevins2025_wholesale_clubs"):
        panel = dg.Markets.from_table(
            folder / "clubstore_county.csv",
            "active{player} ~ pop",
            players=["1", "2", "3"],
            market="market",
            period="year",
            previous="lactive{player}",
        )
        moves = pd.read_csv(folder / "size_transition_counts.csv", index_col=0).to_numpy()
        states = dg.States(panel, ["pop"], None if estimated else moves / moves.sum(1)[:, None])
        payoff = dg.LinearPayoff(panel, shared=["pop", "rivals"], rivals="log")
        return panel, dg.DynamicGame(payoff, states, discount=0.95)


def buses():
    """Rust's fourth group, in which action 1 keeps the engine, or None without the data."""
    if path := reference("data/rust1987_buses/buses.csv"):
        table = pd.read_csv(path).query("group == 4").eval("keep = 1 - replace")
        panel = dg.Markets.from_table(
            table, "keep ~ I(state / 1000)", market="bus", period="period"
        )
        keeping = sum(p * np.eye(90, k=k) for k, p in enumerate([0.3919, 0.5953, 0.0128]))
        keeping[:, -1] += 1 - keeping.sum(1)
        transition = [np.tile(keeping[0], (90, 1)), keeping]
        states = dg.States(panel, ["state"], transition, values=range(90))
        return panel, dg.DynamicGame(dg.LinearPayoff(panel), states, discount=0.9999)


class Opening(dg.AbstractPayoff):
    """A payoff, and a sum for any rise of position."""

    stores: dg.LinearPayoff
    opening: float = 0.0

    def realised(self, market, actions):
        return self.stores.realised(market, actions) + self.opening * (actions > market.previous)


def burgers(opening=False):
    """The two chains' numbers of stores, up to 3, and their game; or None without the data."""
    if path := reference("data/toivanen_waterson_uk_burgers/uk_burgers.csv"):
        table = pd.read_csv(path)
        for chain in ("mcd", "bk"):
            table[f"{chain}_stores"] = (table[f"{chain}_stock"] + table[f"{chain}_entry"]).clip(
                0, 3
            )
            table[f"{chain}_stock"] = table[f"{chain}_stock"].clip(0, 3)
        first = table.sort_values("year").groupby("district_code").population.transform("first")
        table["size"] = np.digitize(first, [60, 90, 125, 200])[np.argsort(first.index)]
        layout = dict(market="district_code", period="year", previous="{player}_stock")
        panel = dg.Markets.from_table(
            table, "{player}_stores ~ size", players=["mcd", "bk"], **layout
        )
        payoff = dg.LinearPayoff(panel, shared=["size", "square", "rivals"], quantity=True)
        payoff = Opening(payoff) if opening else payoff
        return panel, dg.DynamicGame(payoff, dg.States(panel), discount=0.95, moves="up")


def burger_openings(terms="density + {player}_opened"):
    """Whether each chain opens a store in a year, as a static game; or None without the data."""
    if path := reference("data/toivanen_waterson_uk_burgers/uk_burgers.csv"):
        table = pd.read_csv(path).sort_values(["district_code", "year"])
        table["density"] = np.log(table.population / table.district_area)
        for chain in ("mcd", "bk"):
            stock = table[f"{chain}_stock"]
            table[f"{chain}_opened"] = stock - stock.groupby(table.district_code).transform("first")
        layout = dict(players=["mcd", "bk"], market="district_code", period="year")
        panel = dg.Markets.from_table(table, f"{{player}}_entdum ~ {terms}", **layout)
        return panel, dg.BayesianGame(dg.LinearPayoff(panel, shared=[*panel.terms[1:], "rivals"]))


class AudienceCosts(dg.AbstractPayoff):
    """Crisman-Cox and Gibilisco's (2018), in the published order. States start at 0."""

    beta: jax.Array
    kappa: jax.Array
    gamma: jax.Array
    alpha: jax.Array

    def realised(self, market, actions):
        state, other = market["state"][0].astype(int), actions[::-1]
        dyad, country = (
            jnp.stack([market[term] for term in ("Intercept", *terms)], axis=1)
            for terms in (("polity", "log_cap_ratio", "sqrt_depend"), ("log_gdppc", "log_milperpc"))
        )
        beta, kappa = (jnp.pad(each, ((1, 0), (0, 0))) for each in (self.beta, self.kappa))
        backs_down = (other >= state) & (state > actions)
        return (
            dyad @ beta[state]
            + jnp.sum(country * kappa[actions], axis=1)
            + self.gamma[state] * (actions > 0) * (other > 0)
            + self.alpha[market["country"].astype(int) - 1] * backs_down
        )


def audience_costs():
    """The disputes, their game, and that game at the published values with their probabilities in
    every state; or None without the data."""
    if not (folder := reference("data/crismancox_gibilisco2018_audience_costs")):
        return None
    months, dyads, countries, published, values = (
        pd.read_csv(folder / f"{name}.csv")
        for name in ("months", "dyads", "countries", "estimates", "fitted_values")
    )
    for side in "12":
        own = countries.set_index("country").loc[dyads[f"country{side}"]]
        for term in ("log_gdppc", "log_milperpc"):
            dyads[term + side] = own[term].to_numpy()
    months[["state", "action1", "action2"]] -= 1
    terms = "polity", "log_cap_ratio", "sqrt_depend", "log_gdppc", "log_milperpc", "country"
    formula = "action{player} ~ state + " + " + ".join(term + "{player}" for term in terms)
    panel = dg.Markets.from_table(months.merge(dyads), formula, players=["1", "2"])
    following = np.eye(3)[np.maximum(*np.indices((3, 3))).ravel(), None].repeat(3, 1)
    states = dg.States(panel, ["state"], following, last_actions=False)
    blank = AudienceCosts(*(jnp.zeros(shape) for shape in ((2, 4), (2, 3), 3, 125)))
    game = dg.DynamicGame(blank, states, discount=0.9)
    values = values.sort_values(["dyad", "state", "player", "action"]).v.to_numpy()
    chances = jax.nn.softmax(values.reshape(-1, 2, 3), axis=2)
    return panel, game, dict(zip(game.params, published.estimate, strict=True)), chances


def two_airlines(eight=False):
    """Kline and Tamer's routes and the game of Chen, Christensen and Tamer, or None."""
    if path := reference("data/kline_tamer2016_airlines/airlines.csv"):
        table, terms = pd.read_csv(path), ["size", "presence_OA", "presence_LCC"]
        table[terms] = 1 * (table[terms] > table[terms].median())
        formula = "{player} ~ size + presence_{player}"
        markets = dg.Markets.from_table(table, formula, players=["OA", "LCC"], keep=terms)
        rule = dg.LogitSelection(["favours[OA]"], dg.sieves.Cells(markets, terms) if eight else ())
        options = dict(pure=True, market_effect=True)
        return markets, dg.CompleteInformationGame(
            dg.LinearPayoff(markets), "action", rule, **options
        )


# Ordinary specifications on which the likelihood jumps: the file, the formula, how to read it,
# and which terms are shared besides `rivals`.
JUMPING = {
    "lowes": (
        "lowes_homedepot_2020/entry_loc3_w_filter.csv",
        "I({player} > 0) ~ population + income_per_capita + `{player} warehouse distance`",
        dict(players=["HD", "LOW"]),
        False,
    ),
    "burgers": (
        "toivanen_waterson_uk_burgers/uk_burgers.csv",
        "{player}_entdum ~ population + avg_rent + {player}_stock",
        dict(players=["mcd", "bk"], cluster="district_code"),
        False,
    ),
    "airlines": (
        "ciliberto_tamer2009_airlines/CilibertoTamerEconometrica.csv",
        "airline{player} ~ marketsize + marketdistance + percapitaincmarket"
        " + mindistancefromhub{player}",
        dict(players=["AA", "DL", "UA", "AL", "LCC", "WN"]),
        True,
    ),
}


def jumping(name):
    """Markets and game, or None without the data."""
    file, formula, reading, all_shared = JUMPING[name]
    if path := reference(f"data/{file}"):
        markets = dg.Markets.from_table(path, formula, **reading)
        shared = [*(markets.terms[1:] if all_shared else ()), "rivals"]
        return markets, dg.BayesianGame(dg.LinearPayoff(markets, shared))


def _own_x(key, n):
    x = jax.random.normal(key, (n, 2))
    covariates = jnp.stack([jnp.ones_like(x), x], axis=-1)
    names = dict(players=["A", "B"], terms=["Intercept", "x"], common=["Intercept"])
    return dg.Markets.from_arrays(jnp.zeros((n, 2), int), covariates, **names)


def coin(rivals=-5.0):
    """The design in which a fair coin picks a stable equilibrium, and a game with no rule."""
    payoff = dg.LinearPayoff(_own_x(jax.random.key(0), 2), ["Intercept", "x", "rivals"])
    params = {"Intercept": 2.5, "x": 1.5, "rivals": rivals}
    truth = dg.BayesianGame(payoff, selection=dg.LogitSelection(["stable"]))
    truth = truth.with_params(params | {"selection.stable": 50.0})
    return dg.designs.Design(_own_x, truth), dg.BayesianGame(payoff)


def _least_profitable(key, n):
    """Each firm's payoff is .5 + x - rivals. Of the marginal firms, the least profitable enter."""
    x, shocks = jax.random.normal(key, (2, n, 3))
    profits = 0.5 + x + shocks
    number = sum(jnp.sum(profits > k, axis=1) > k for k in range(3))[:, None]
    scores = jnp.where(
        profits > number, jnp.inf, jnp.where(profits > number - 1, -profits, -jnp.inf)
    )
    actions = jnp.argsort(jnp.argsort(-scores, axis=1), axis=1) < number
    names = dict(players=["A", "B", "C"], terms=["Intercept", "x"], common=["Intercept"])
    return dg.Markets.from_arrays(1 * actions, jnp.stack([jnp.ones_like(x), x], -1), **names)


def three_firms():
    """Designs that differ only in the selection rule, and the game that names none."""
    truth = {"Intercept": 0.5, "x": 1.0, "rivals": -1.0}
    payoff = dg.LinearPayoff(_least_profitable(jax.random.key(0), 2), list(truth))
    rules = {"equal": None, "priority": dg.Priority(["A", "B", "C"])}
    games = {k: dg.CompleteInformationGame(payoff, "action", rules[k], pure=True) for k in rules}
    designs = {k: dg.designs.Design(_least_profitable, games[k].with_params(truth)) for k in rules}
    designs["least profitable"] = dg.designs.Design(_least_profitable, params=truth)
    return designs, games["equal"]


def villages(terms="0 + C(village) + rooms + beds + electricity + leader", rule=None, **options):
    """The households who may take a loan, and their game; or None without the data."""
    if folder := reference("data/banerjee2013_microfinance"):
        options |= dict(market="village", player="hh", alike=True, links=folder / "links.csv")
        markets = dg.Markets.from_table(folder / "households.csv", f"loan ~ {terms}", **options)
        return markets, dg.BayesianGame(dg.LinearPayoff(markets, rivals="share"), selection=rule)


def hospitals(binary=False, across=None):
    """Which scanner each hospital owns, and their game; or None without the data."""
    if path := reference("data/japan_mri_hospitals/MRIData_BR1991.csv"):
        table = pd.read_csv(path)
        field = np.where(table.Tesla.isin([2, 3]) & (not binary), "high", "low")
        table["scanner"] = np.where(table.MRIOwnDum == 0, "none", field)
        markets = dg.Markets.from_table(
            table.dropna(
                subset=["Kyukyu", "DepNeurosurgery", "NumBeds", "Population", "TaxableIncome"]
            ),
            "scanner ~ Kyukyu + DepNeurosurgery + log(1 + NumBeds) + log(Population / 100000)"
            " + log(TaxableIncome / 3000)",
            market="CityCode",
            cluster="CityCode",
            alike=True,
            action_names=["none", "low", "high"][: 3 - binary],
        )
        return markets, dg.BayesianGame(dg.LinearPayoff(markets, rivals="share", across=across))
