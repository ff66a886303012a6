"""Settings that are fixed on import, each tried in a process of its own."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from models import ASSET

SCRIPT = f"""
import json, os, jax, jaxdsge as jd
model = jd.parse({ASSET!r} + "$Priors rho: BETA, MEAN=0.5, SIGMA=0.2;")
likelihood = jd.Likelihood(model, dict(Price=[1.0, 0.5, -2.0]), jd.Smolyak(2))
draws = jd.sample(likelihood, jd.ParallelMH(30, burn_in=60), draws=100).draws["rho"]
print(json.dumps([jax.device_count(), os.environ.get("XLA_FLAGS"), draws.tolist()]))
"""


def run(**settings):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment | settings, capture_output=True, check=True
    )
    return json.loads(done.stdout)


@pytest.mark.thorough
def test_the_users_settings_stand_and_draws_do_not_depend_on_the_devices():
    devices, flags, _ = run(JAXDSGE_CONFIGURE="0")
    assert (devices, flags) == (1, None)
    # The moves are compiled, so other flags round them otherwise, and a population magnifies that.
    width = "--xla_cpu_prefer_vector_width=128"
    alone = run(JAX_NUM_CPU_DEVICES="1", XLA_FLAGS=width)[2]
    devices, flags, spread = run(JAX_NUM_CPU_DEVICES="3", XLA_FLAGS=width)
    assert devices == 3
    assert "width=128" in flags
    assert "width=512" not in flags
    np.testing.assert_allclose(spread, alone, atol=1e-6)


def test_a_batch_of_a_mid_sized_model_does_not_hang():
    # In a process of its own, so that a hang ends in a timeout.
    code = """
import numpy as np, jaxdsge as jd
from scipy import stats
lags = " ".join(f"S{i}_f = S{i - 1};" for i in range(1, 40))
model = jd.parse(f'''$ModelSpec S0_f = Es; {lags} Y = S39; $ShockDist Es: NORMAL, MEAN=0, SIGMA=1;
    $SteadyStatesAnalytic {" ".join(f"S{i} := 0;" for i in range(40))}''')
sizes = np.linspace(1, 2, 256)
values = jd.Likelihood(model, {"Y": [0.5]}, jd.Perturbation()).batch({"stderr Es": sizes})
np.testing.assert_allclose(values, stats.norm.logpdf(0.5, 0, sizes))
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)
