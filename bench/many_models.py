"""Memory over a process that builds, evaluates and drops one small likelihood after another."""

import sys
from pathlib import Path

from tables import table
from timing import peak_gigabytes

import jaxdsge as jd

MODEL = """var y x; varexo e; parameters rho; rho = 0.5;
model; y = rho*y(-1) + e; x = exp({}*y); end;
steady_state_model; y = 0; x = 1; end; shocks; var e = 1; end; varobs x;"""


def main(count: int) -> None:
    rows, maps, most = [], Path("/proc/self/maps"), 0
    for number in range(1, count + 1):
        float(jd.Likelihood(jd.parse(MODEL.format(1 + number / 1000)), {"x": [1.5, 0.2, 1.0]})())
        most = max(most, maps.read_bytes().count(b"\n") if maps.exists() else 0)
        if number % (count // 5) == 0:
            rows.append({"Models": number, "Peak (GB)": peak_gigabytes(), "Memory maps": most})
    table(rows, "Each model has other equations, and so is compiled anew.")


if __name__ == "__main__":
    main(1000 if "--full" in sys.argv else 100)
