"""Join the other processes of a run, if the environment says who they are."""

import os

from jaxdsge.errors import Error

_ADDRESS, _COUNT, _INDEX = "JAXDSGE_COORDINATOR", "JAXDSGE_PROCESSES", "JAXDSGE_PROCESS"


def is_one_of_several() -> bool:
    return any(os.environ.get(name) for name in (_ADDRESS, _COUNT, _INDEX))


def join_processes() -> None:
    """Start jax.distributed from the three environment variables, after checking them."""
    import jax

    # Taken out, since a child process that imports the package is not one of the run's.
    given = {name: os.environ.pop(name, "") for name in (_ADDRESS, _COUNT, _INDEX)}
    if missing := [name for name, value in given.items() if not value]:
        raise Error(f"To run as one of several processes, also set {' and '.join(missing)}.")
    address, count, index = given.values()
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise Error(f"{_ADDRESS} must be process 0's host and a port, not {address!r}.")
    if not (count.isdecimal() and index.isdecimal() and int(index) < int(count)):
        raise Error(
            f"{_COUNT} must be the number of processes, and {_INDEX} a whole number from 0 to "
            f"one less. They are {count!r} and {index!r}."
        )
    if jax.distributed.is_initialized():
        raise Error(f"Set {_ADDRESS} or call jax.distributed.initialize, but not both.")
    try:
        jax.distributed.initialize(
            address,
            int(count),
            int(index),
            cluster_detection_method="deactivate",
            # JAX would listen to the whole network, which a run on one machine has no need of.
            coordinator_bind_address=address if host in ("localhost", "127.0.0.1") else None,
        )
    except RuntimeError as error:
        raise Error(
            f"Could not join the processes at {address}. Import jaxdsge before JAX computes "
            f"anything. {error}"
        ) from None
