"""Several processes that run the same script, joined by jax.distributed.

Each runs the same host code with the same random numbers, so all reach each exchange in the same
order. With one process nothing is exchanged.
"""

import atexit
import contextlib
import contextvars
import functools
import hashlib
import json
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsge import errors

_DIGEST, _LENGTH = 16, 8
_FIRST_ROUND = 2048  # bytes; a sampler's step fits, and so costs one round
_FAREWELL = b"farewell"
_LOST = (
    "Lost contact with another process, which has stopped or cannot be reached. "
    "Start them all again; a sampler can resume from its checkpoint."
)

_alone = contextvars.ContextVar("alone", default=False)  # inside the writer's action
_disconnected = threading.Event()


def count() -> int:
    return jax.process_count() if jax.distributed.is_initialized() and not _alone.get() else 1


def index() -> int:
    return jax.process_index() if count() > 1 else 0


def is_writer() -> bool:
    """Whether this is the one process that writes files and shows progress."""
    return index() == 0


def from_writer(action: Callable[[], bytes | None]) -> bytes | None:
    """Run this on the writer alone. Every process gets its result, or its error.

    Inside the action there is one process, so it may run a batch, or call this again.
    """
    if count() == 1:
        return action()
    message, failure = b"", None
    if is_writer():
        token = _alone.set(True)
        try:
            result = action()
            message = b"" if result is None else b"=" + result
        except Exception as error:
            message, failure = b"!" + _described(error), error
        finally:
            _alone.reset(token)
    message = exchange(message, b"from the writer")[0]
    if message[:1] == b"!":
        raise failure or _rebuilt(message[1:])
    return message[1:] if message else None


def share_rows(work: Callable[[np.ndarray], Any], rows: int, subject: bytes) -> Any:
    """Divide `rows` rows among the processes, and give every process all the results.

    `work(indices)` returns a pytree of NumPy arrays with a row for each index. An error in any
    process is raised in all. `subject` is as in `exchange`.
    """
    share = -(-rows // count())
    mine = np.minimum(index() * share + np.arange(share), rows - 1)
    try:
        leaves, tree = jax.tree.flatten(work(mine))
    except Exception as error:
        exchange(b"!" + _described(error), subject)  # or the others would wait for ever
        raise
    messages = exchange(b"".join([b"=", *(leaf.tobytes() for leaf in leaves)]), subject)
    for message in messages:
        if message[:1] == b"!":
            raise _rebuilt(message[1:])
    gathered, offset = [], 1
    for leaf in leaves:
        parts = [np.frombuffer(message, leaf.dtype, leaf.size, offset) for message in messages]
        whole = np.concatenate(parts).reshape(len(parts) * share, *leaf.shape[1:])
        gathered.append(whole[:rows])
        offset += leaf.nbytes
    return jax.tree.unflatten(tree, gathered)


def exchange(message: bytes, subject: bytes) -> list[bytes]:
    """Send `message` to all processes, and return every process's message, in order.

    `subject` identifies the exchange. If the processes' subjects differ, they are out of step or
    have different inputs, and all raise an error.
    """
    if _disconnected.is_set():
        raise errors.Error(_LOST)
    header = _digest(subject) + len(message).to_bytes(_LENGTH, "little")
    # Of a fixed size, because processes that send different amounts would hang or abort.
    firsts = _gather(header + message[:_FIRST_ROUND], len(header) + _FIRST_ROUND)
    if any(first.startswith(_digest(_FAREWELL)) for first in firsts):
        _disconnected.set()
        raise errors.Error(
            "Another process has ended, by an error of its own or because it skipped this part of "
            "the script. Every process must run all of it."
        )
    others = [str(i) for i, first in enumerate(firsts) if first[:_DIGEST] != firsts[0][:_DIGEST]]
    if others:
        raise errors.Error(
            f"The processes disagree: process {', '.join(others)} has other data, parameters or "
            f"options than process 0, or is at another point of the script. Every process must "
            f"run the same script on the same files, with the same keys and on the same kind of "
            f"machine."
        )
    lengths = [int.from_bytes(first[_DIGEST : len(header)], "little") for first in firsts]
    messages = [first[len(header) :] for first in firsts]
    if max(lengths) > _FIRST_ROUND:
        size = 1 << (max(lengths) - _FIRST_ROUND).bit_length()  # few shapes are ever compiled
        messages = [
            a + b for a, b in zip(messages, _gather(message[_FIRST_ROUND:], size), strict=True)
        ]
    return [message[:length] for message, length in zip(messages, lengths, strict=True)]


@contextlib.contextmanager
def in_contact() -> Iterator[None]:
    """Inside, a failure of the communication library becomes an Error about lost contact."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("gloo|nccl", str(error), re.IGNORECASE):
            raise
        _disconnected.set()
        raise errors.Error(_LOST) from error


@contextlib.contextmanager
def first_contact() -> Iterator[None]:
    """As `in_contact`, with the standard output sent to the standard error meanwhile.

    Gloo announces a first contact on the standard output, which may be meant to hold JSON alone.
    """
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        with in_contact():
            yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def _digest(subject: bytes) -> bytes:
    return hashlib.blake2b(subject, digest_size=_DIGEST).digest()


@atexit.register
def _announce_exit() -> None:
    """Tell the others that this process is ending, or they and it would wait for each other."""
    if count() > 1:
        with contextlib.suppress(errors.Error):
            exchange(b"", _FAREWELL)


def _gather(message: bytes, size: int) -> list[bytes]:
    """Every process's message, padded to `size` bytes, which must be the same in all."""
    split, to_all = _collective()
    row = np.frombuffer(message.ljust(size, b"\0"), np.uint8)[None]
    rows = jax.make_array_from_callback((count(), size), split, lambda _: row)
    with in_contact():
        return [row.tobytes() for row in np.asarray(to_all(rows).addressable_data(0))]


@functools.cache
def _collective() -> tuple[NamedSharding, Any]:
    """The sharding with one row for each process, and the function that gathers those rows."""
    # A first contact fails unless all make it within 30 s, so all wait here for the slowest.
    with multihost_utils.live_devices(jax.devices()):
        pass
    firsts = [jax.local_devices(process)[0] for process in range(count())]
    mesh = Mesh(np.array(firsts), ("process",))
    to_all = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    split = NamedSharding(mesh, PartitionSpec("process"))
    rows = jax.make_array_from_callback((count(),), split, lambda _: np.zeros(1))
    with first_contact():
        to_all(rows).block_until_ready()
    return split, to_all


def _described(error: Exception) -> bytes:
    """An error as JSON, from which `_rebuilt` makes its like in another process."""
    if isinstance(error, OSError):
        name = None if error.filename is None else str(error.filename)
        details = [error.errno, error.strerror, name] if error.errno else [str(error)]
        return json.dumps(["OSError", details]).encode()
    if isinstance(error, errors.Error):
        return json.dumps([type(error).__name__, [str(error)]]).encode()
    return json.dumps(["Error", [f"Process {index()} failed: {error!r}"]]).encode()


def _rebuilt(description: bytes) -> Exception:
    kind, details = json.loads(description)
    return (OSError if kind == "OSError" else getattr(errors, kind, errors.Error))(*details)
