"""Fuzz the parsers that we wrote. The only outcomes allowed are a result and a `DataError`.

    python benchmarks/fuzz.py delimited|formula|archive [--minutes 10] [--gigabytes 4]

It needs Hypothesis. Each kind of failure is printed once, with the input that gave it.
"""

import argparse
import collections
import contextlib
import copy
import dataclasses
import functools
import json
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_ARENA_MAX", "2")

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import diffgames as dg
from diffgames.inputs.errors import SCREEN
from diffgames.results import archive
from diffgames.tables.sources import LoadedRecipe

SAMPLES = Path(__file__).resolve().parent.parent / "tests" / "samples"
SECONDS = 5  # of processor time for one input

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {name: RANDOM.uniform(1, 4, 24) for name in ("x", "z", "a b")}
    | {"y": [0, 1] * 12, "A": [0, 1] * 12, "B": [0, 0, 1] * 8, "g": list("ab") * 12}
)


def words(text):
    return st.sampled_from(text.split("§"))


def spliced(content, edits):
    """Bytes with pieces cut out and put in."""
    for place, cut, piece in edits:
        place %= len(content) + 1
        content = content[:place] + piece + content[place + cut :]
    return content


def edits(pieces, most):
    return st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 4), pieces), max_size=most)


CELLS = words(
    '0§1§2.5§-3§1,5§1.234§1 234§1e5§1e999§inf§NA§.§§ §a§b§Köln§yes§True§007§"q"§"a,b"§"§Total§#§'
    "123456789012345678§99999999999999999999999§0x1§1_0§\u0663§\u2212" + "1§" + "9" * 400
)


@st.composite
def delimited_inputs(draw):
    separator, end = draw(words(",§;§\t§|§ ")), draw(words("\n§\r\n§\r"))
    rows = [["y", "x", "g"]]
    for k in range(draw(st.integers(0, 8))):
        usual = [str(k % 2), str(k * k), "abc"[k % 3]]
        rows.append([draw(CELLS) if draw(st.integers(0, 5)) == 0 else cell for cell in usual])
    text = draw(words("§§§Title\n§sep=;\n§\ufeff")) + "".join(separator.join(r) + end for r in rows)
    content = text.encode(draw(words("utf-8§utf-8§utf-16§utf-16-be§cp1252§utf-32")), "replace")
    pieces = st.binary(max_size=3) | words('"§\n§,§;§\t§\r§ §\n\n').map(str.encode)
    options = {
        "separator": words(',§;§tab§ §"§\n§é§'),
        "decimal": words(".§,"),
        "thousands": words(".§,§ §§^§\\§ab"),
        "header_row": st.integers(1, 4),
        "encoding": words("utf-8§cp1252§utf-16§utf-7§idna§hex§unicode_escape"),
        "missing_values": st.lists(CELLS, max_size=2),
        "cluster": words("g§x"),
        "weights": st.just("x"),
    }
    chosen = draw(st.lists(st.sampled_from(sorted(options)), max_size=2))
    formula = draw(words("y ~ x§y ~ x + g§y ~ C(x)§I(x > 1) ~ g§y ~ 1"))
    return spliced(content, draw(edits(pieces, 3))), formula, {n: draw(options[n]) for n in chosen}


def read_delimited(case):
    content, formula, options = case
    Path("input").write_bytes(content)
    dg.Markets.from_table("input", formula, **options)


ATOMS = words(
    "x§x§z§g§`a b`§0§1§2§3§9§0.5§400§10**9§1e308§'a'§None§True§[1, 2]§Sum§np§x{player}§`§"
    "open('marker', 'w')§x.to_csv('marker')§np.mean(x)§Treatment('a')§(lambda: 0)()§" + "9" * 30
)
FUNCTIONS = words("I§C§log§np.power§np.where§scale§center§poly§bs§cr§cc§abs§Q§Poly§eval")
OPTIONS = words("df§degree§knots§levels§center§raw§constraints§extrapolation§_state§out")
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, words("+§-§*§/§**§%§//§>§==§&§<<§@§in"), inner),
        st.builds("-{}".format, inner),
        st.builds(
            lambda f, given: f"{f}({', '.join(given)})", FUNCTIONS, st.lists(inner, max_size=3)
        ),
        st.builds("{}({}, {}={})".format, FUNCTIONS, inner, OPTIONS, inner),
    ),
    max_leaves=6,
)
SIDES = st.recursive(
    words("x§z§g§1§0§2")
    | st.builds("{}({})".format, words("I§I§C§scale"), EXPRESSIONS)
    | EXPRESSIONS,
    lambda inner: (
        st.builds("{} {} {}".format, inner, words("+§+§-§*§:§/§**§^§%in%§|§~"), inner)
        | st.builds("({})".format, inner)
    ),
    max_leaves=4,
)


@st.composite
def formula_inputs(draw):
    left = draw(st.just("y") | st.just("y") | EXPRESSIONS.map("I({})".format))
    pieces = words("(§)§`§'§{§}§~§\\§\0§\n§.§#").map(str.encode) | st.binary(max_size=2)
    content = spliced(
        f"{left} ~ {draw(SIDES)}".encode(), draw(edits(pieces, draw(st.integers(0, 1))))
    )
    return content.decode(errors="replace")


@functools.cache
def sample_fit():
    return dg.load(SAMPLES / "fit-1.npz")


def replay_formula(formula):
    """As a stranger's fit would hold it; and, if it names nothing that acts, as typed."""
    recipe = json.loads(dg.Markets.from_table(TABLE, "y ~ x + g").recipe)
    repeats_text = "*" in formula and ("'" in formula or "[" in formula)
    if not (repeats_text or any(word in formula for word in ("marker", "eval", "<<"))):
        with contextlib.suppress(dg.DataError):
            recipe = json.loads(dg.Markets.from_table(TABLE, formula).recipe)
    edited = LoadedRecipe(json.dumps(recipe | {"formulas": [formula]}))
    dg.Markets.from_table(TABLE, like=dataclasses.replace(sample_fit(), recipe=edited))


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.sampled_from([0, 1, -1, 10**9, 10**400, 0.5, float("nan")])
    | words("x§§{dropped}§Fit§Markets§array0§array1§g§y ~ x§{player}"),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(words("array§numpy§key§list§dict§tag§fields§pairs§x"), inner, max_size=2)
    ),
    max_leaves=4,
)
CHANGES = st.lists(
    st.tuples(st.lists(st.integers(0, 99), min_size=1, max_size=7), VALUES), max_size=2
)
ARRAYS = st.builds(
    np.full,
    st.sampled_from([(), (0,), (1,), (7,), (2, 2), (0, 10**8)]),
    st.sampled_from([0, -1, 99, np.nan, True, "a", 1j]),
)


def archive_inputs():
    paths = [SAMPLES / "fit-1.npz"] * 20 + sorted(SAMPLES.glob("fits-1/*.npz"))
    arrays = st.lists(st.tuples(st.integers(0, 99), ARRAYS), max_size=1)
    return st.tuples(st.sampled_from(paths), st.just("header"), CHANGES, arrays) | st.one_of(
        st.tuples(st.just(paths[0]), st.just("recipe"), CHANGES, st.just([])),
        st.tuples(
            st.sampled_from(paths), st.just("bytes"), edits(st.binary(max_size=4), 3), arrays
        ),
    )


def changed(tree, changes):
    """JSON with the node at the end of each path replaced."""
    for path, value in changes:
        node = tree
        for step in path:
            parent, keys = node, list(node) if isinstance(node, dict) else range(len(node))
            node = node[key := keys[step % len(keys)]]
            if not (isinstance(node, dict | list) and node):
                break
        parent[key] = copy.deepcopy(value)
    return tree


@functools.cache
def sample_recipe():
    formulas = ["I(x > x.mean()) ~ scale(z) + g", "B ~ bs(x, df=4):z + poly(z, 2) + I(x / z.std())"]
    return dg.Markets.from_table(TABLE, formulas, keep=["x"], cluster=["g", "y"]).recipe


def load_archive(case):
    path, part, changes, new_arrays = case
    header, arrays = archive.read(path, "fit", 1)
    fields = header["fit"]["fields"]
    if part == "header":
        changed(fields, changes)
    elif part == "recipe":
        fields["recipe"] = json.dumps(changed(json.loads(sample_recipe()), changes))
    for place, array in new_arrays:
        arrays[sorted(arrays)[place % len(arrays)]] = array
    np.savez("input.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    if part == "bytes":
        Path("input.npz").write_bytes(spliced(Path("input.npz").read_bytes(), changes))
    fit = dg.load("input.npz")
    if fit.recipe is not None:
        dg.Markets.from_table(TABLE, like=fit)


TARGETS = {
    "delimited": (delimited_inputs, read_delimited),
    "formula": (formula_inputs, replay_formula),
    "archive": (archive_inputs, load_archive),
}


class TooSlow(BaseException):
    """Not an `Exception`, which the library would report as bad input."""


def too_slow(*_):
    raise TooSlow


def outcome(run, case):
    """ "result", "DataError", or what went wrong and where."""
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        run(case)
        found = "result"
    except dg.DataError as error:
        found = "DataError" if len(str(error)) <= SCREEN else "a long message"
        if isinstance(error.__context__, MemoryError) and "nested" not in str(error):
            found = "ran out of memory"
    except (Exception, TooSlow) as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if "diffgames/" in frame.filename] or frames
        found = f"{type(error).__name__} at {Path(last[-1].filename).name}:{last[-1].lineno}"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    if os.path.exists("marker"):
        os.remove("marker")
        return "ran code"
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--gigabytes", type=float, default=4, help="the cap on address space")
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (int(arguments.gigabytes * 2**30),) * 2)
    signal.signal(signal.SIGVTALRM, too_slow)
    warnings.simplefilter("ignore")
    (inputs, run), counts = TARGETS[arguments.target], collections.Counter()
    deadline = time.monotonic() + 60 * arguments.minutes

    @settings(
        max_examples=500,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(inputs())
    def batch(case):
        counts[found := outcome(run, case)] += 1
        if counts[found] == 1 and found not in ("result", "DataError"):
            print(f"{found}: {case!r}"[:1000], flush=True)

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sample_fit(), sample_recipe()
        while time.monotonic() < deadline:
            batch()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{counts.total():,} inputs, at most {peak:.0f} MB: {dict(counts)}")
    sys.exit(bool(set(counts) - {"result", "DataError"}))


if __name__ == "__main__":
    main()
