"""The commands."""

import sys
from typing import Annotated

import typer

import diffgames as dg
from diffgames.cli import output

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)


@app.command()
def demo() -> None:
    """Simulate an entry game, fit it, and print the estimates beside the truth."""
    from diffgames.results import text

    design = dg.designs.two_player_entry()
    fit = design.estimator.fit(design.draw(0, 2000))
    rows = [
        [name, *(text.number(float(x)) for x in (true, fit[name], fit.std_error(name)))]
        for name, true in design.params.items()
    ]
    print(text.grid(["", "truth", "estimate", "std. error"], rows))


@app.command()
def fit(
    file: str,
    formula: Annotated[list[str], typer.Option("--formula", "-f")],
    shared: str = "",
    shock: str = "logistic",
    json: bool = False,
) -> None:
    """Estimate a game from a data file."""
    with output.reporting():
        markets = dg.Markets.from_table(file, formula)
        payoff = dg.LinearPayoff(markets, shared=[name for name in shared.split(",") if name])
        game = dg.BayesianGame(payoff, dg.Normal() if shock == "normal" else dg.Logistic())
        result = dg.MaximumLikelihood(game).fit(markets)
    print(output.fit_as_json(result) if json else result)
    sys.exit(0 if result.converged else output.NOT_CONVERGED)


def main() -> None:
    """Run the command line."""
    app(prog_name="diffgames")
