"""The commands."""

import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import diffgames as dg
from diffgames.cli import cache, models, output
from diffgames.cli.flags import Flags
from diffgames.inputs import DataError, require_known
from diffgames.numerics.compilation import hastily
from diffgames.report import figures, plots, tables
from diffgames.results import text

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
)


def _flag(panel: str) -> Callable[..., Any]:
    return lambda help, *names: typer.Option(
        *names, help=help, rich_help_panel=panel, show_default=False
    )


_data, _file, _game, _types, _method, _sets, _out = map(
    _flag, ("Data", "Ambiguous files", "Game", "Hidden types", "Estimator", "Intervals", "Output")
)
Text = str | None
Whole = int | None
PROFILE = "a,b or all: report intervals that invert the estimator's test, in place of a fit."
CONFIDENCE_SET = "a,b or all: report sets that assume no selection rule, in place of a fit."
SELECTION = "A logit rule's features; or equal, best-reply-path, least or greatest."
TRANSITION = "dynamic: a file of the moves' probabilities or counts, labelled by point."
INDEPENDENT = (
    "dynamic: name=file,... or a,b: terms that move independently; estimated with no file."
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"diffgames {dg.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Estimate discrete games, static and dynamic."""


@app.command()
def demo() -> None:
    """Simulate an entry game, fit it, and print the estimates beside the truth."""
    with output.reporting():
        design = dg.designs.two_player_entry()
        result = design.estimator.fit(design.draw(0, 2000))
    print("Two firms choose whether to enter each of 2000 simulated markets.")
    print(f"{result.title}. {result.message}\n")
    rows = [
        [name, *(text.number(float(x)) for x in (true, result[name], result.std_error(name)))]
        for name, true in design.params.items()
    ]
    print(text.grid(["", "truth", "estimate", "std. error"], rows))
    raise typer.Exit(0 if result.converged else output.NOT_CONVERGED)


@app.command()
def fit(
    file: Annotated[str, typer.Argument(help="A CSV, TSV, Stata, Excel or Parquet file.")],
    formula: Annotated[
        list[str], _data("'action ~ terms': one per player, or one for all.", "--formula", "-f")
    ],
    players: Annotated[Text, _data("A,B: who fills {player} in the formula.")] = None,
    market: Annotated[Text, _data("In a long table or a panel: the market's column(s).")] = None,
    player: Annotated[Text, _data("In a long table, the column that names the player.")] = None,
    period: Annotated[Text, _data("In a panel, the column of the period.")] = None,
    previous: Annotated[Text, _data("A column, with {player}: last period's action.")] = None,
    available: Annotated[Text, _data("A 0/1 column, with {player}: who can act where.")] = None,
    cluster: Annotated[Text, _data("The column to cluster errors by, or a,b for two ways.")] = None,
    weights: Annotated[Text, _data("The column of sampling weights.")] = None,
    counts: Annotated[Text, _data("The column that says how often a market occurs.")] = None,
    missing: Annotated[Text, _data("drop (default) or raise.")] = None,
    alike: Annotated[bool, _data("The players are interchangeable.", "--alike")] = False,
    links: Annotated[Text, _data("--alike: a file whose first two columns are players.")] = None,
    directed: Annotated[
        bool, _data("A link's first responds to its second.", "--directed")
    ] = False,
    action_names: Annotated[Text, _data("out,low,high: the actions' labels, in order.")] = None,
    game: Annotated[Text, _game(f"One of {', '.join(models.GAMES)}; by default the first.")] = None,
    shock: Annotated[Text, _game("logistic (default), normal or flexible.")] = None,
    shared: Annotated[Text, _game("a,b: terms, and rivals, with one coefficient for all.")] = None,
    rivals: Annotated[Text, _game("count (default), share, any, all, each or log.")] = None,
    rivals_by: Annotated[Text, _game("Terms with which the effect of rivals varies.")] = None,
    peer_means: Annotated[Text, _game("Terms whose mean over peers enters too.")] = None,
    across: Annotated[Text, _game("Rivals' actions that matter: pairs, same or name=FILE.")] = None,
    generic: Annotated[Text, _game("Terms with one coefficient for all actions.")] = None,
    quantity: Annotated[bool, _game("Action k is k units.", "--quantity")] = False,
    market_effect: Annotated[bool, _game("Add an unobserved one.", "--market-effect")] = False,
    nodes: Annotated[Whole, _game("The size of the rule that integrates it out.")] = None,
    selection: Annotated[Text, _game(SELECTION)] = None,
    best_for: Annotated[Text, _game("Play the equilibrium best for this player.")] = None,
    nearest_to: Annotated[Text, _game("Play the equilibrium nearest these probabilities.")] = None,
    priority: Annotated[Text, _game("A,B: play equilibria in which these act, in order.")] = None,
    most_profitable: Annotated[
        bool, _game("--pure: the most profitable players act.", "--most-profitable")
    ] = False,
    pure: Annotated[bool, _game("complete: pure equilibria, for many players.", "--pure")] = False,
    shock_per: Annotated[Text, _game("complete: profile (default) or action.")] = None,
    orders: Annotated[Text, _game("sequential: 'A > B,B > A', or all (default).")] = None,
    order_by: Annotated[Text, _game("sequential: columns that move the order's odds.")] = None,
    first_mover: Annotated[bool, _game("sequential: add an advantage.", "--first-mover")] = False,
    share: Annotated[Text, _game("incumbent: the column of its share.")] = None,
    potential: Annotated[Text, _game("incumbent: potential entrants, a column or number.")] = None,
    most: Annotated[Whole, _game("symmetric: pool larger numbers of firms with this one.")] = None,
    size: Annotated[Text, _game("symmetric: the terms that sum to the market's size.")] = None,
    costs: Annotated[Text, _game("symmetric: with --size, the terms of fixed cost.")] = None,
    discount: Annotated[float | None, _game("dynamic: the weight of the next period.")] = None,
    moving: Annotated[Text, _game("dynamic: the terms that change over time.")] = None,
    bins: Annotated[Text, _game("dynamic: name=number,...: bins of continuous ones.")] = None,
    values: Annotated[Text, _game("dynamic: name=a:b:c,...: values, if not all are seen.")] = None,
    transition: Annotated[Text, _game(TRANSITION)] = None,
    independent: Annotated[Text, _game(INDEPENDENT)] = None,
    by_profile: Annotated[bool, _game("dynamic: a transition for each.", "--by-profile")] = False,
    entry: Annotated[Text, _game("dynamic: the entry cost is shared (default) or each.")] = None,
    scrap: Annotated[float | None, _game("dynamic: the payoff for each unit lost.")] = None,
    moves: Annotated[Text, _game("dynamic: positions may go only up, or by a step.")] = None,
    exit: Annotated[Text, _game("dynamic: final, if a firm that leaves is gone for good.")] = None,
    estimate: Annotated[Text, _game("dynamic: discount, scrap or both, to estimate.")] = None,
    no_last_actions: Annotated[
        bool, _game("dynamic: leave them out of the state.", "--no-last-actions")
    ] = False,
    types: Annotated[Text, _types("Their number; normal; or a,b,c: their levels.")] = None,
    varying: Annotated[Text, _types("a,b: what differs, in place of a shift of payoffs.")] = None,
    types_by: Annotated[Text, _types("a,b: columns that move the types' odds.")] = None,
    stay: Annotated[
        float | None, _types("dynamic: the type moves; its start, such as 0.7.")
    ] = None,
    initial: Annotated[Text, _types("dynamic: the first state, by logit or stationary.")] = None,
    estimator: Annotated[Text, _method(f"One of {', '.join(models.ESTIMATORS)}.")] = None,
    start: Annotated[Text, _method("name=value,...: starting values.")] = None,
    fixed: Annotated[Text, _method("name=value,...: parameters to hold.")] = None,
    bounds: Annotated[Text, _method("name=low:high,...: bounds; one may be blank.")] = None,
    outcome: Annotated[Text, _method("likelihood: profile (default), or count alone.")] = None,
    max_steps: Annotated[Whole, _method("The optimiser's most steps.")] = None,
    where: Annotated[Text, _method("likelihood, gmm: a 0/1 column of markets, or unique.")] = None,
    covariance: Annotated[Text, _method("likelihood: sandwich (default) or hessian.")] = None,
    weighting: Annotated[Text, _method("gmm and smd: how moments are weighted.")] = None,
    degree: Annotated[Whole, _method("Of the first stage or the instruments.")] = None,
    unit: Annotated[Text, _method("pairwise: the term(s) with a coefficient of 1 or -1.")] = None,
    excluded: Annotated[Text, _method("excluded: the term(s) in one payoff only.")] = None,
    draws: Annotated[Whole, _method("msm, msl and --pure: simulated games per market.")] = None,
    seed: Annotated[int, _method("The seed of any random draws (default 0).")] = 0,
    profile: Annotated[Text, _sets(PROFILE)] = None,
    confidence_set: Annotated[Text, _sets(CONFIDENCE_SET)] = None,
    level: Annotated[float | None, _sets("Their level (default 0.95).")] = None,
    cells: Annotated[Text, _sets("--confidence-set: a column whose values are the cells.")] = None,
    best_fit: Annotated[
        bool, _sets("--confidence-set: the values that fit best.", "--best-fit")
    ] = False,
    encoding: Annotated[Text, _file("Such as cp1252.")] = None,
    separator: Annotated[Text, _file("One character, or tab.")] = None,
    decimal: Annotated[Text, _file("The decimal mark: . or ,")] = None,
    thousands: Annotated[Text, _file("The thousands separator.")] = None,
    sheet: Annotated[Text, _file("The workbook's sheet.")] = None,
    missing_values: Annotated[Text, _file("a,b: marks of a missing label, or ''.")] = None,
    header_row: Annotated[Whole, _file("The row of the column names, from 1.")] = None,
    thresholds: Annotated[Text, _out("symmetric: print entry thresholds of this column.")] = None,
    json: Annotated[bool, _out("Print JSON instead of the summary.", "--json")] = False,
    save: Annotated[Text, _out("Save the fit to this file.")] = None,
    with_data: Annotated[
        bool, _out("--save: keep what gives away each market's actions.", "--with-data")
    ] = False,
    table: Annotated[Text, _out("Write a table: .tex, .md, .html, .csv or .txt.")] = None,
    plot: Annotated[Text, _out("Plot the estimates: .png, .pdf or .svg.")] = None,
) -> None:
    """Estimate a game from a data file. Exits 1 if the fit fails, and 2 on bad input."""
    own = ("file", "formula", "seed", "thresholds", "json", "save", "table", "plot", "own")
    given = {name: value for name, value in locals().items() if name not in (*own, "with_data")}
    with output.reporting():
        files = [file, links, transition, *models.own_transitions(Flags(given)).values()]
        files += [item.partition("=")[2] or None for item in Flags(given).listed("across")]
        output.require_apart(files, [save, table, plot])
        if profile or confidence_set:
            if thresholds:
                raise DataError("--thresholds needs a fit. Drop --profile and --confidence-set.")
            sets = models.searched(file, formula, given)
            print(output.intervals_as_json(sets) if json else sets, flush=True)
            _finish(sets, save, with_data, table, plot, True)
        chosen, markets = models.build(file, formula, given)
        if thresholds and not isinstance(getattr(chosen, "game", None), dg.SymmetricEntryGame):
            raise DataError("--thresholds needs --game symmetric. Leave it out.")
        with hastily(models.is_light(chosen, markets)):
            result = chosen.fit(markets, seed)
        found: list[Any] = []
        # A wrong name must not cost the fit.
        named = not thresholds or output.attempt(
            lambda name: found.append(dg.entry_thresholds(result, markets, name)), thresholds
        )
        shown = [output.fit_as_json(result, *found)] if json else [result, *found]
        print(*shown, sep="\n\n", flush=True)
        _finish(result, save, with_data, table, plot, named)


def _finish(result: Any, save: Text, with_data: bool, table: Text, plot: Text, sound: bool) -> None:
    """Write the files that were asked for, and exit."""
    draw = plots.profile if isinstance(result, dg.Intervals) else plots.coefficients
    writers = [
        (save, lambda path: result.save(path, with_data=with_data)),
        (table, lambda path: tables.table(result).save(path)),
        (plot, lambda path: figures.save(draw(result), path)),
    ]
    # One failed write must not cost the others.
    written = [output.attempt(write, path) for path, write in writers if path]
    if not (sound and all(written)):
        raise typer.Exit(output.BAD_INPUT)
    raise typer.Exit(0 if result.converged else output.NOT_CONVERGED)


@app.command("monte-carlo")
def monte_carlo(
    design: Annotated[str, typer.Argument(help="A design's name; an unknown one lists them.")],
    markets: Annotated[int, typer.Option(help="Markets in each sample.")] = 1000,
    replications: Annotated[int, typer.Option(help="Samples to draw.")] = 200,
    seed: Annotated[int, typer.Option(help="The seed of the draws.")] = 0,
    checkpoint: Annotated[Text, typer.Option(help="A file to resume from and save to.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    profile: Annotated[Text, typer.Option(help="a,b or all: study their profiles too.")] = None,
    confidence_set: Annotated[Text, typer.Option(help="The same, with no selection rule.")] = None,
) -> None:
    """Study a design's own estimator by simulation, on all devices."""
    with output.reporting():
        makers = [name for name in dg.designs.__all__ if name not in ("Design", "procurement_bids")]
        known = {name.replace("_", "-"): name for name in makers}
        name = design.lower().replace("_", "-")
        require_known("design", [name], known)
        chosen = getattr(dg.designs, known[name])()
        estimator = chosen.estimator
        study = dg.monte_carlo(
            chosen,
            estimator,
            intervals=models.searches(estimator, profile, confidence_set),
            n_markets=markets,
            replications=replications,
            key=seed,
            checkpoint=checkpoint,
        )
    print(output.study_as_json(name, study) if json else study)


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not cost the estimates
    cache.enable()
    app(prog_name="diffgames")
