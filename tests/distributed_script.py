"""What each process of test_distributed.py runs: the named parts, then a line of their results."""

import json
import os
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

from jaxdsge.numerics import batching, processes  # noqa: E402
from jaxdsge.solvers import projection  # noqa: E402

warnings.simplefilter("ignore", jd.ConvergenceWarning)
TEXT = ASSET + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;"
ME = jax.process_index()
found = {"devices": jax.device_count()}


def likelihood(text=TEXT, last=-2.0, **options):
    return jd.Likelihood(jd.parse(text), {"Price": [1.0, 0.5, last]}, jd.Perturbation(), **options)


def sample(**options):
    return jd.sample(likelihood(), jd.ParallelMH(14, burn_in=60), draws=100, key=3, **options)


def batches():
    rhos = (np.linspace(0.1, 1.1, count) for count in (1, 13, 1001))  # some have no solution
    found["batches"] = [likelihood().batch({"rho": rho}).tolist() for rho in rhos]


def draws():
    found["who"] = batching.BatchRunner(Who(), None, 1, 7)(np.zeros((7, 1))).tolist()
    found["who in turn"] = batching.over_devices(Who(), 3)(np.zeros(3), None).tolist()
    posterior = sample()
    posterior.save("run")
    found["draws"] = posterior.draws["rho"].tolist()


class Who:
    def __call__(self, row, shared):
        return jax.numpy.asarray(ME)


def nuts():
    posterior = jd.sample(likelihood(), jd.NUTS(3, burn_in=20), draws=10)
    found["nuts"] = posterior.draws["rho"].tolist()


def solve(rho=0.5):
    solver, model = jd.Smolyak(3, method="krylov"), jd.parse(ASSET.replace("- D;", "- e^(D/9);"))
    if jax.process_count() > 1:
        projection._WORK_FOR_A_DEVICE = 1
    found["grid devices"] = solver._spread(model).devices
    return jd.solve(model, solver, {"rho": rho})


def grid():
    found["grid"] = np.asarray(solve().policy({"D": np.linspace(-1, 1, 5)})["P"]).tolist()


def files():
    def nested():
        rows = batching.BatchRunner(Who(), None, 1, 4)(np.zeros((7, 1)))
        return processes.from_writer(lambda: f"{np.sum(rows == 0)} rows here".encode())

    found["nested"], found["errors"] = processes.from_writer(nested).decode(), []
    for action in (lambda: os.stat("absent"), lambda: jd.read_data("absent.csv")):
        try:
            processes.from_writer(action)
        except (OSError, jd.Error) as error:
            found["errors"].append(type(error).__name__)


def disagreements():
    rhos = {"rho": np.linspace(0.1, 0.9, 13)}
    cases = {
        "data": lambda: likelihood(last=-2.0 + ME).batch(rhos),
        "rows": lambda: likelihood().batch({"rho": rhos["rho"] + 1e-9 * ME}),
        "count": lambda: likelihood().batch({"rho": np.full(1001 if ME else 13, 0.5)}),
        "equations": lambda: likelihood(TEXT.replace("P +", "2*P +" if ME else "P +")).batch(rhos),
        "options": lambda: likelihood(presample=ME).batch(rhos),
        "grid": lambda: solve(0.5 + 0.1 * ME),
    }
    found["disagreements"] = dict.fromkeys(cases, "no error")
    for name, case in cases.items():
        try:
            case()
        except jd.Error as error:
            found["disagreements"][name] = str(error)


for part in sys.argv[1:]:
    globals()[part]()
print(json.dumps(found))
