"""What each process of test_distributed.py runs: named parts, each with a line of results."""

import json
import os
import signal
import sys
import warnings

import jax


def initialize(when):
    if address := os.environ.get(f"{when}_COORDINATOR"):
        jax.distributed.initialize(
            address,
            int(os.environ[f"{when}_PROCESSES"]),
            int(os.environ[f"{when}_PROCESS"]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )


initialize("BEFORE")
import jaxdsge as jd  # noqa: E402

initialize("AFTER")
# isort: split
import numpy as np  # noqa: E402
from models import ASSET  # noqa: E402

from jaxdsge.backend import batching  # noqa: E402
from jaxdsge.backend.machine import Workload  # noqa: E402
from jaxdsge.backend.system import processes  # noqa: E402
from jaxdsge.samplers.loop import Loop  # noqa: E402
from jaxdsge.solvers.projection import options as projection  # noqa: E402

TEXT = ASSET + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;"
ME = jax.process_index()
# Their batches have few different shapes, since each shape is compiled.
SAMPLERS = [
    jd.ParallelMH(14, burn_in=60),
    jd.RandomWalkMH(14, burn_in=40),
    jd.IndependenceMH(14, burn_in=40),
    jd.PrefetchingMH(2, burn_in=40),
    jd.SMC(3, max_moves=2),
    jd.MixtureMH(14, burn_in=40),
]
DRAWS = 50
found = {"devices": jax.device_count()}


def likelihood(text=TEXT, last=-2.0):
    return jd.Likelihood(jd.parse(text), {"Price": [1.0, 0.5, last]}, jd.Perturbation())


def sample(sampler=SAMPLERS[0], **options):
    return jd.sample(likelihood(), sampler, DRAWS, key=3, **options)


def batches():
    rhos = (np.linspace(0.1, 1.1, count) for count in (1, 1001))  # some have no solution
    found["batches"] = [likelihood().batch({"rho": rho}).tolist() for rho in rhos]


def shares():
    found["who"] = batching.BatchRunner(Who(), None, Workload(), 7)(np.zeros((7, 1))).tolist()
    found["who in turn"] = batching.over_devices(Who(), None, np.zeros(3)).tolist()


def draws():
    for sampler in SAMPLERS:
        found[type(sampler).__name__] = sample(sampler).draws["rho"].tolist()


def crash():
    """Process 1 is killed between two steps, well after the burn-in."""
    advance = Loop.advance

    def fatal(loop, before, target):
        if ME == 1 and before.kept == DRAWS // 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return advance(loop, before, target)

    Loop.advance = fatal
    try:
        sample(checkpoint="broken")
    except jd.Error as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)  # An orderly exit would wait until JAX gives up on the other.


def resume():
    found["resumed"] = jd.resume("broken").draws["rho"].tolist()


class Who:
    def __call__(self, shared, row):
        return jax.numpy.asarray(ME)


def nuts():
    posterior = jd.sample(likelihood(), jd.NUTS(3, burn_in=20), draws=10)
    found["nuts"] = posterior.draws["rho"].tolist()


def solve(rho=0.5):
    solver, model = jd.Smolyak(3, method="krylov"), jd.parse(ASSET.replace("- D;", "- e^(D/9);"))
    if jax.process_count() > 1:
        projection._WORK_FOR_A_DEVICE = 1
    found["grid devices"] = solver.sharding(model).devices
    return jd.solve(model, solver, {"rho": rho})


def grid():
    found["grid"] = np.asarray(solve().policy({"D": np.linspace(-1, 1, 5)})["P"]).tolist()


def files():
    def nested():
        rows = batching.BatchRunner(Who(), None, Workload(), 4)(np.zeros((7, 1)))
        return processes.from_writer(lambda: f"{np.sum(rows == 0)} rows here".encode())

    posterior = sample()
    posterior.save("run")
    posterior.to_csv("summary.csv")
    found["nested"], found["errors"] = processes.from_writer(nested).decode(), []
    for action in (
        lambda: processes.from_writer(lambda: os.stat("absent")),
        lambda: processes.from_writer(lambda: jd.read_data("absent.csv")),
        lambda: posterior.to_csv("summary.csv"),
    ):
        try:
            action()
        except (OSError, jd.Error) as error:
            found["errors"].append(type(error).__name__)


def disagreements():
    rhos = {"rho": np.linspace(0.1, 0.9, 2)}
    cases = {
        "data": lambda: likelihood(last=-2.0 + ME).batch(rhos),
        "rows": lambda: likelihood().batch({"rho": rhos["rho"] + 1e-9 * ME}),
        "count": lambda: likelihood().batch({"rho": np.full(1001 if ME else 1, 0.5)}),
        "equations": lambda: likelihood(TEXT.replace("P +", "2*P +" if ME else "P +")).batch(rhos),
        "grid": lambda: solve(0.5 + 0.1 * ME),
    }
    found["disagreements"] = dict.fromkeys(cases, "no error")
    for name, case in cases.items():
        try:
            case()
        except jd.Error as error:
            found["disagreements"][name] = str(error)


def run(*parts):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jd.ConvergenceWarning)
        for part in parts:
            globals()[part]()
    return found


if __name__ == "__main__":
    for part in sys.argv[1:]:
        print(json.dumps(run(part)), flush=True)
