"""The largest inputs that the library accepts, checked before anything large is allocated."""

from diffgames.inputs.errors import DataError

PLAYERS = 100
ACTIONS = 50
COUNT = 50_000  # of firms in a market, for the games that pool the larger numbers
TERMS = 500
PARAMETERS = 2000
CELLS = 250_000_000  # markets x players x terms: 2 GB of covariates
PROFILES = 2**16  # for whatever needs an array over all profiles of actions
DEGREE = 20  # of a spline, a first stage or instruments
POLYNOMIAL = 2000  # columns
MARKETS = 10_000_000  # in a simulated sample
NODES = 500
TYPES = 50  # of market, in a mixture
DRAWS = 100_000  # per market, or per chain
REPLICATIONS = 1_000_000
COPIES = 1000  # starting points, chains, folds, knots or steps of pseudo-likelihood
WIDTH = 4096  # of a network's layer
GRID = 2**20  # points, of a grid or a search
FORMULA = 20_000  # characters
FACTORS = 20  # in one interaction
FILE_BYTES = 2 * 1024**3
HEADER_BYTES = 16 * 1024**2  # all of a saved fit but its arrays
SHEET_CELLS = 25_000_000  # from A1 to a sheet's last row and column: about 3 GB as it is read
SPARSE_CELLS, SPARSITY = 1_000_000, 100  # a sheet past the first must have 1 in so many filled


def require_within(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise DataError(f"There are {size:,} {what}, and the limit is {limit:,}. {remedy}")


def require_few_actions(n_actions: int) -> None:
    """Refuse more actions than a game can tell apart."""
    remedy = (
        "Pool the larger ones, as I(y > 0) or np.minimum(y, 5) does on the left of a formula. For "
        "a number of firms, use SymmetricEntryGame(markets, most=5)."
    )
    require_within("actions", n_actions, ACTIONS, remedy)


def require_few_profiles(n_players: int, n_actions: int) -> None:
    """Refuse to build an array over all profiles when there are too many."""
    require_within(
        f"profiles of actions for {n_players} players",
        n_actions**n_players,
        PROFILES,
        "Use a BayesianGame with a LinearPayoff, and its choice_probabilities, which need none.",
    )
