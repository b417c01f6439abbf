"""Runs replications in chunks, over all devices of all processes, with progress and checkpoints."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from diffgames.experiments import processes
from diffgames.experiments.checkpoint import Checkpoint, Results
from diffgames.inputs import DataError, limits, require_count, warn
from diffgames.inputs.errors import DiffgamesWarning
from diffgames.numerics import blank_result, compiled, cores, device
from diffgames.results.progress import bar


class Names(eqx.Module):
    """What a replication knows of its results before it runs, such as the parameters' names."""

    value: Any = eqx.field(static=True)


Output = tuple[dict[str, Array], Names]
# A pytree that can be called, so that an equal study reuses the compiled code.
Replicate = Callable[[PRNGKeyArray], Output]

SLOTS = 32  # rounds per chunk; unused ones cost nothing, so one program serves any length of study
WIDEST = 4096
UPDATES = 10  # an accelerator takes a study in at least half so many chunks, to show and save them
SAVE_EVERY = 2.0  # seconds
REDO = "redo"  # the result by which a replication asks to be run again outside the trace


def run(
    replicate: Replicate,
    key: PRNGKeyArray,
    replications: int,
    label: str,
    chunk_size: int | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
    traced: bool = True,
) -> tuple[Results, PyTree]:
    """Replication `r` is `replicate(fold_in(key, r))`, wherever and whenever it runs.

    What cannot be `traced` runs one replication after another, from Python. So does one that
    asks to be redone, before its chunk is counted or saved.
    """
    require_count("replications", replications, most=limits.REPLICATIONS)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size)
    compute, chunk_size = (
        _planned(replicate, key, replications, chunk_size)
        if traced
        else (functools.partial(_in_python, replicate, key), chunk_size or 1)
    )

    with bar(label, replications, progress) as show:
        first, names = compute(0, min(chunk_size, replications))
        first = _redone(replicate, key, 0, first)
        if checkpoint is not None:
            checkpoint = checkpoint._replace(about={**checkpoint.about, "names": names.value})
            # A changed default may move only a few replications, so all those saved must agree.
            doubted = processes.from_first(lambda: {"count": np.array([checkpoint.unverified()])})
            end = min(int(doubted["count"][0]), replications)
            for at in range(_length(first), end, chunk_size):
                _resume(checkpoint, first)  # which refuses it as soon as one differs
                again = _redone(replicate, key, at, compute(at, min(at + chunk_size, end))[0])
                show(_length(first := _joined([first, again])))
        chunks = [first if checkpoint is None else _resume(checkpoint, first)]
        done = saved = _length(chunks[0])
        last_save = time.monotonic()
        spans = [
            (at, min(at + chunk_size, replications)) for at in range(done, replications, chunk_size)
        ]
        threads = _threads(replicate, key) if traced and len(spans) > 1 else 1
        try:
            show(done)
            for chunk, _ in cores.in_order(lambda span: compute(*span), spans, threads):
                chunks.append(_redone(replicate, key, done, chunk))
                show(done := done + _length(chunk))
                if checkpoint is not None and time.monotonic() - last_save > SAVE_EVERY:
                    chunks = [_joined(chunks)]
                    saved, last_save = _save(checkpoint, chunks[0]), time.monotonic()
        finally:
            if checkpoint is not None and done > saved:
                _save(checkpoint, _joined(chunks))
    return {name: values[:replications] for name, values in _joined(chunks).items()}, names.value


def _planned(
    replicate: Replicate, key: PRNGKeyArray, replications: int, chunk_size: int | None
) -> tuple[Callable[[int, int], tuple[Results, Names]], int]:
    """What computes a range of replications, and the longest range."""
    devices = jax.device_count(device.platform())
    # With a power of 2, studies of about one length share a program.
    longest = chunk_size or 2 ** ((replications - 1) // UPDATES).bit_length()
    # Processes may differ in memory, yet all must run one program.
    width = processes.smallest(_width(replicate, key, -(-longest // devices)))
    if chunk_size is None:
        chunk_size = devices * width * -(-replications // (100 * devices * width))
    return functools.partial(_compute, replicate, key, width), min(
        chunk_size, devices * width * SLOTS
    )


def _in_python(
    replicate: Replicate, key: PRNGKeyArray, begin: int, end: int
) -> tuple[Results, Names]:
    with warnings.catch_warnings():  # the study counts the failures
        warnings.simplefilter("ignore", DiffgamesWarning)
        each = [replicate(jax.random.fold_in(key, number)) for number in range(begin, end)]
    return _joined(
        [{name: np.asarray(x)[None] for name, x in own.items()} for own, _ in each]
    ), each[0][1]


def _redone(replicate: Replicate, key: PRNGKeyArray, begin: int, chunk: Results) -> Results:
    """The chunk, once those who asked have run from Python, where a fit can refine itself."""
    for place in np.flatnonzero(chunk.pop(REDO, False)).tolist():
        with contextlib.suppress(DataError):  # a sample that is refused stays a failure
            own, _ = _in_python(replicate, key, begin + place, begin + place + 1)
            for name, values in chunk.items():
                values[place] = own[name][0]
    return chunk


def _length(results: Results) -> int:
    return len(next(iter(results.values())))


def _joined(chunks: list[Results]) -> Results:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _resume(checkpoint: Checkpoint, first: Results) -> Results:
    """The saved replications, or else `first`. Only process 0 touches the file."""

    def opened() -> Results:
        saved = checkpoint.load(first)
        if saved is not None and _length(saved) >= _length(first):
            return saved
        checkpoint.save(first)  # a path that cannot be written fails now, not hours in
        return first

    return processes.from_first(opened)


def _save(checkpoint: Checkpoint, results: Results) -> int:
    """Save, and say how many replications that covers. A failure must not cost the study."""
    if jax.process_index() == 0:
        try:
            checkpoint.save(results)
        except DataError as error:
            warn(f"The study goes on without its checkpoint. {error}")
    return _length(results)


def _width(replicate: Replicate, key: PRNGKeyArray, most: int) -> int:
    """How many replications a device runs side by side: 1 on a CPU, else what its memory holds."""
    most = min(WIDEST, most)
    return device.current().side_by_side(lambda: _needed(replicate, key, most), most)


@compiled  # so that an equal study is not traced again
def _needed(replicate: Replicate, key: PRNGKeyArray, width: int) -> int:
    """The bytes that one replication takes, with blocks that leave room for so many."""
    with device.shared_by(width):
        return device.working_bytes(lambda key: replicate(key), key)


def _threads(replicate: Replicate, key: PRNGKeyArray) -> int:
    """How many chunks run at once."""
    chunk: Any = _chunk
    return cores.for_program(lambda: chunk.lower(*_arguments(replicate, key, 1, 0, 0)))


def _compute(
    replicate: Replicate, key: PRNGKeyArray, width: int, begin: int, end: int
) -> tuple[Results, Names]:
    """Replications `begin` to `end`."""
    results, names = _chunk(*_arguments(replicate, key, width, begin, end))
    return {
        name: np.array(values.addressable_data(0))[: end - begin]
        for name, values in results.items()
    }, names


def _arguments(
    replicate: Replicate, key: PRNGKeyArray, width: int, begin: int, end: int
) -> tuple[PyTree, ...]:
    """Those of `_chunk`: the replications are dealt to the devices in turn, and -1 marks none."""
    mesh = Mesh(np.array(jax.devices(device.platform())), ("devices",))
    numbers: np.ndarray = np.arange(begin, begin + SLOTS * mesh.size * width, dtype=np.int32)
    numbers = np.where(numbers < end, numbers, -1).reshape(SLOTS, mesh.size, width)
    inputs = (replicate, jax.random.key_data(key), numbers)
    if jax.process_count() > 1:
        everywhere = NamedSharding(mesh, PartitionSpec())

        def shared(leaf: PyTree) -> PyTree:
            if not eqx.is_array(leaf):
                return leaf
            return jax.make_array_from_callback(
                leaf.shape, everywhere, np.asarray(leaf).__getitem__
            )

        inputs = jax.tree.map(shared, inputs)
    return (*inputs, str(jax.random.key_impl(key)), mesh)


@compiled
def _chunk(
    replicate: Replicate,
    key_data: Array,
    numbers: Int[Array, "slots devices width"],
    generator: str,
    mesh: Mesh,
) -> Output:
    arrays, rest = eqx.partition(replicate, eqx.is_array)

    def on_device(arrays: PyTree, key_data: Array, numbers: Array) -> Output:
        key = jax.random.wrap_key_data(key_data, impl=generator)

        @jax.jit  # traced once, for the shapes and the work alike
        def side_by_side(numbers: Int[Array, " width"]) -> Output:
            def one(number: Array) -> Output:
                return eqx.combine(arrays, rest)(jax.random.fold_in(key, number))

            if len(numbers) == 1:  # without vmap, a fit's branches stay branches
                return jax.tree.map(lambda value: value[None], one(numbers[0]))
            with device.shared_by(len(numbers)):
                return jax.vmap(one)(numbers)

        blank = blank_result(side_by_side, numbers[0, 0])
        results = jax.lax.map(
            lambda row: jax.lax.cond(row[0] >= 0, side_by_side, lambda _: blank, row), numbers[:, 0]
        )
        gathered = jax.lax.all_gather(results, "devices", axis=1)
        return jax.tree.map(lambda x: x.reshape(numbers.size * mesh.size, *x.shape[3:]), gathered)

    whole, dealt = PartitionSpec(), PartitionSpec(None, "devices")
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, whole, dealt), out_specs=whole, check_vma=False
    )
    return spread(arrays, key_data, numbers)
