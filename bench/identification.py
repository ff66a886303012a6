"""`jd.identify` on a medium and a large linear model, each in a new process with an empty cache."""

import json
import sys
import time

from tables import table
from timing import in_cold_process, peak_gigabytes, seconds

import jaxdsge as jd

REGIONS, PERIODS = 40, 200
# Each region has a demand and a cost shock, and only its output is observed. The parameters
# `pass_through` and `markup` enter only by their product, so they cannot be told apart.
UNION = """
var r average
@#for i in 1:N
  y@{i} infl@{i} d@{i}
@#endfor
;
varexo
@#for i in 1:N
  e@{i} u@{i}
@#endfor
;
parameters beta sigma h iota trade rho_r r_pi pass_through markup
@#for i in 1:N
  rho@{i} kappa@{i}
@#endfor
;
beta = 0.99; sigma = 1.5; h = 0.6; iota = 0.3; trade = 0.1; rho_r = 0.8; r_pi = 1.7;
pass_through = 0.8; markup = 1.2;
@#for i in 1:N
  rho@{i} = 0.9 - 0.4*@{i}/@{N};  kappa@{i} = 0.05 + 0.1*@{i}/@{N};
@#endfor

model(linear);
@#for i in 1:N
  (1 + h)*y@{i} = h*y@{i}(-1) + y@{i}(+1) - (1 - h)/sigma*(r - infl@{i}(+1))
                  + trade*(y@{mod(i, N) + 1} - y@{i}) - infl@{i} + d@{i};
  (1 + beta*iota)*infl@{i} = iota*infl@{i}(-1) + beta*infl@{i}(+1)
                             + pass_through*markup*kappa@{i}*y@{i} + u@{i};
  d@{i} = rho@{i}*d@{i}(-1) + e@{i};
@#endfor
  @{N}*average = 0
@#for i in 1:N
  + infl@{i}
@#endfor
  ;
  r = rho_r*r(-1) + (1 - rho_r)*r_pi*average;
end;

shocks;
@#for i in 1:N
  var e@{i}; stderr 0.5;  var u@{i}; stderr 0.2;
@#endfor
end;

varobs
@#for i in 1:N
  y@{i}
@#endfor
;
"""


def union() -> tuple[jd.Likelihood, list[str]]:
    model = jd.parse(f"@#define N = {REGIONS}\n{UNION}")
    names = ["sigma", "h", "iota", "trade", "rho_r", "r_pi", "pass_through", "markup"]
    for name, count in [("rho", 40), ("stderr e", 40), ("stderr u", 40), ("kappa", 22)]:
        names += [f"{name}{i + 1}" for i in range(min(count, REGIONS))]
    return jd.Likelihood(model, jd.solve(model).simulate(PERIODS).to_frame()), names


def smets_wouters() -> tuple[jd.Likelihood, list[str]]:
    model = jd.example("smets_wouters")
    data = jd.solve(model).simulate(PERIODS).to_frame()
    return jd.Likelihood(model, data), list(model.estimated)


MODELS = {"smets_wouters": smets_wouters, f"{REGIONS} regions": union}


def identify(name: str, started: str) -> None:
    likelihood, names = MODELS[name]()
    found = jd.identify(likelihood, parameters=names)
    row = {"Model": name, "Parameters": len(names), "Shocks": len(likelihood.model.shocks)}
    row |= {
        "Series": likelihood.data.shape[1],
        "From a cold start (s)": time.time() - float(started),
    }
    row["Again (s)"] = seconds(lambda: jd.identify(likelihood, parameters=names).unidentified)
    row["Peak (GB)"] = peak_gigabytes()
    row["Not identified"] = "; ".join(", ".join(sorted(s)) for s in found.unidentified) or "none"
    print(json.dumps(row))


if __name__ == "__main__":
    if sys.argv[1:]:
        identify(*sys.argv[1:])
    else:
        table(in_cold_process(__file__, name) for name in MODELS)
