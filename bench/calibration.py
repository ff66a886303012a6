"""Simulation-based calibration of the default estimation on a global solution.

    python bench/calibration.py [--sets N]          a growth model
    python bench/calibration.py --full [--sets N]   stochastic volatility, and a lower bound

Each data set is simulated at parameters drawn from the prior, by a solution one level finer than
the one that is estimated. The domain, filter and sampler are the default ones. If all of those are
right, the rank of each true value among the posterior's draws is uniform (Talts, Betancourt,
Simpson, Vehtari and Gelman, 2018).
"""

import argparse
import warnings

import numpy as np
from scipy import stats
from tables import note, table

import jaxdsge as jd

GROWTH = """
var c k a y i; varexo e; parameters alpha beta delta tau rho;
alpha = 0.35; beta = 0.99; delta = 0.025; tau = 5; rho = 0.9;
model;
  c^(-tau) = beta*c(+1)^(-tau)*(alpha*exp(a(+1))*k^(alpha - 1) + 1 - delta);
  y = log(exp(a)*k(-1)^alpha);
  k = exp(y) - c + (1 - delta)*k(-1);
  i = 1 - c/exp(y);
  a = rho*a(-1) + e;
end;
steady_state_model;
  a = 0; k = (alpha/(1/beta - 1 + delta))^(1/(1 - alpha));
  y = alpha*log(k); c = exp(y) - delta*k; i = delta*k/exp(y);
end;
varobs y i;
shocks; var e; stderr 0.02; var y; stderr 0.01; var i; stderr 0.005; end;
estimated_params;
  alpha, beta_pdf, 0.35, 0.02;
  tau, gamma_pdf, 5, 1.5;
  rho, beta_pdf, 0.9, 0.03;
  stderr e, gamma_pdf, 0.02, 0.004;
  stderr y, gamma_pdf, 0.01, 0.002;
end;
"""
VOLATILITY = """
$ModelSpec
X_f = rho * X + e^H * Ex;
H_f = (1 - rho_h) * mean_h + rho_h * H + Eh;
Y = X;
$Parameters rho = 0.6; mean_h = -0.5; rho_h = 0.8;
$ShockDist Ex: NORMAL, MEAN=0, SIGMA=1; Eh: NORMAL, MEAN=0, SIGMA=0.35;
$SteadyStatesAnalytic X := 0; H := mean_h;
$Priors
rho: BETA, MEAN=0.6, SIGMA=0.15;
mean_h: NORMAL, MEAN=-0.5, SIGMA=0.4;
rho_h: BETA, MEAN=0.8, SIGMA=0.08;
Eh: GAMMA, MEAN=0.35, SIGMA=0.1;
"""
# In percent. The rate is at its floor in about a sixth of the periods.
LOWER_BOUND = """
var y infl r natural; varexo e; parameters kappa rho mean;
kappa = 0.05; rho = 0.5; mean = 1;
model;
  y = 0.9*y(+1) - (r - mean - infl(+1) - natural);
  infl = 0.99*infl(+1) + kappa*y;
  r = max(0, mean + 1.5*infl + 0.5*y);
  natural = rho*natural(-1) + e;
end;
steady_state_model; y = 0; infl = 0; r = mean; natural = 0; end;
varobs y r;
shocks; var e; stderr 1; var y; stderr 0.7; var r; stderr 0.1; end;
estimated_params;
  kappa, gamma_pdf, 0.05, 0.015;
  rho, beta_pdf, 0.45, 0.07;
  mean, gamma_pdf, 1, 0.15;
  stderr e, gamma_pdf, 1, 0.15;
end;
"""
PERIODS, FORGOTTEN, DRAWS, BINS = 80, 500, 99, 10


def calibrate(title: str, text: str, count: int, level: int, init: str) -> None:
    model, generator = jd.parse(text), np.random.default_rng(0)
    names, ranks, converged, corrected = model.estimated, [], 0, 0
    finer, forgotten = (
        jd.solve(model, jd.Smolyak(level + 1)).solver,
        FORGOTTEN * (init == "stationary"),
    )
    while (key := len(ranks)) < count:
        truth = {name: float(model.priors[name].sample(generator, 1)[0]) for name in names}
        try:
            solution = jd.solve(model, finer, truth)
        except jd.SolveError:  # The likelihood is zero there too.
            continue
        paths = solution.simulate(forgotten + PERIODS, key=key, measurement_errors=True)
        data = {name: np.asarray(paths[name])[forgotten:] for name in model.observables}
        likelihood = jd.Likelihood(model, data, jd.Smolyak(level), init=init)
        posterior = jd.sample(likelihood, key=key, progress=False)
        converged += posterior.converged and not posterior.approximation
        corrected += posterior.correction is not None and posterior.correction.outcome == "made"
        # Far apart, so that they are as good as independent.
        chosen = np.linspace(0, posterior.draws[names[0]].size - 1, DRAWS).astype(int)
        ranks.append([np.sum(np.ravel(posterior.draws[n])[chosen] < truth[n]) for n in names])
    note(f"{title}:")
    rows = []
    for name, column in zip(names, np.transpose(ranks), strict=True):
        counts = np.bincount(column * BINS // (DRAWS + 1), minlength=BINS)
        rows.append(
            {
                "Parameter": f"`{name}`",
                "Ranks in each tenth": " ".join(map(str, counts)),
                "90% intervals cover (%)": 100 * np.mean((column >= 5) & (column < 95)),
                "Uniformity, p-value": stats.chisquare(counts).pvalue,
            }
        )
    table(rows)
    least = min(1, len(rows) * min(row["Uniformity, p-value"] for row in rows))
    note(
        f"{converged} of {count} estimations converged to an exact posterior, and {corrected} "
        "needed the correction for that. The chi-squared tests together, by Bonferroni's bound, "
        f"have a p-value of {least:.2f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jd.ResultWarning)
    if options.full:
        calibrate("Stochastic volatility", VOLATILITY, options.sets, 3, "steady_state")
        calibrate("A lower bound", LOWER_BOUND, options.sets, 4, "steady_state")
    else:
        calibrate("A growth model", GROWTH, options.sets, 3, "stationary")
