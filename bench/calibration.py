"""Simulation-based calibration of the default estimation on a global solution.

    python bench/calibration.py [DATA_SETS]

Each data set is simulated at parameters drawn from the prior, by a solution of level 4. It is
estimated at level 3, with the default domain, filter and sampler. If all of those are right, the
rank of each true value among the posterior's draws is uniform (Talts, Betancourt, Simpson, Vehtari
and Gelman, 2018).
"""

import sys
import warnings

import numpy as np
from scipy import stats
from tables import note, table

import jaxdsge as jd

MODEL = """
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
PERIODS, FORGOTTEN, DRAWS, BINS = 80, 500, 99, 10


def main(count: int) -> None:
    model, generator = jd.parse(MODEL), np.random.default_rng(0)
    names, ranks, converged = model.estimated, [], 0
    finer = jd.solve(model, jd.Smolyak(4)).solver
    warnings.simplefilter("ignore", jd.ResultWarning)
    for key in range(count):
        truth = {name: float(model.priors[name].sample(generator, 1)[0]) for name in names}
        paths = jd.solve(model, finer, truth).simulate(
            FORGOTTEN + PERIODS, key=key, measurement_errors=True
        )
        data = {name: np.asarray(paths[name])[FORGOTTEN:] for name in model.observables}
        posterior = jd.sample(jd.Likelihood(model, data, jd.Smolyak(3)), key=key, progress=False)
        converged += posterior.converged
        # Far apart, so that they are as good as independent.
        chosen = np.linspace(0, posterior.draws[names[0]].size - 1, DRAWS).astype(int)
        ranks.append([np.sum(np.ravel(posterior.draws[n])[chosen] < truth[n]) for n in names])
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
        f"{converged} of {count} estimations converged. The chi-squared tests together, by "
        f"Bonferroni's bound, have a p-value of {least:.2f}."
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
