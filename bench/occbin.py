"""The likelihoods of `smets_wouters_zlb` beside Dynare's OccBin on Octave, after compilation.

Each time includes the solution. The interest rate is missing while it is at its floor, as Dynare
needs, and for one period after, in which Dynare's Kalman filter may not notice that it has left.

With --full it times `jaxdsge estimate` on both examples, from an empty cache, and compares the
posterior of the simulated data with the calibration that gave them.
"""

import sys
import tempfile

from estimate_command import estimated
from octave import dynare_result
from tables import SKIPPED, note, table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge import examples

NAME = "smets_wouters_zlb"
FILTERS = {
    "Inversion": (jd.Inversion(), "occbin.IVF_posterior", "(likelihood_inversion_filter)"),
    "Piecewise Kalman": (jd.PiecewiseKalman(), "dsge_likelihood", ""),
}
TIME_IT = """
occbin_setup{options};
options_.cova_compute = 0; options_.occbin.smoother.status = false;
estimation(datafile='data.csv', mode_compute=0, mh_replic=0, nograph, plot_priors=0);
verbatim;
options_.qz_criterium = 1 - 1e-6;
x = get_all_parameters(estim_params_, M_); limits = prior_bounds(bayestopt_, options_.prior_trunc);
tic;
v = {function}(x, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, limits, oo_);
printf('RESULT %.9g %.12g\\n', toc, -v);
end;
"""


def likelihoods_beside_dynares() -> None:
    model, data = jd.example(NAME), jd.example_data(examples.OWN_DATA[NAME])
    at_floor = data["interest_rate"] <= model.params["floor"]
    data["interest_rate"] = data["interest_rate"].mask(at_floor | at_floor.shift(fill_value=False))
    text = examples.MODELS[NAME].read_text().partition("\nestimation(")[0] + "\n@#endif\n"
    likelihoods = {name: jd.Likelihood(model, data, filter=f) for name, (f, *_) in FILTERS.items()}
    times, rows = side_by_side(likelihoods, rounds=5), []
    for name, (_, function, options) in FILTERS.items():
        commands = TIME_IT.format(function=function, options=options)
        peer = dynare_result(text + commands, data.astype(object).fillna("NaN"))
        rows.append(
            {
                "Filter": name,
                "jaxdsge (ms)": 1e3 * times[name][1],
                "Dynare (ms)": 1e3 * peer[0] if peer else SKIPPED,
                "Faster by": peer and peer[0] / times[name][1],
                "First call (s)": times[name][0],
                "Log posterior": f"{likelihoods[name]() + model.log_prior():.6f}",
                "Dynare's": f"{peer[1]:.6f}" if peer else SKIPPED,
            }
        )
    table(rows, f"`{NAME}`: {len(data)} quarters, {at_floor.sum()} of them at the floor.")


def estimations() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table([estimated(f"{NAME}_us"), estimated(NAME, folder)])
        draws = jd.load_results(f"{folder}/results").draws
    truth = jd.example(NAME).params
    gaps = {name: abs(x.mean() - truth[name]) / x.std() for name, x in draws.items()}
    inside = sum(0.05 < (x < truth[name]).mean() < 0.95 for name, x in draws.items())
    worst = max(gaps, key=gaps.__getitem__)
    note(
        f"On the simulated data, {inside} of the {len(gaps)} true values are inside their 90% "
        f"intervals. The farthest, `{worst}`, is {gaps[worst]:.1f} standard deviations out."
    )


if __name__ == "__main__":
    estimations() if "--full" in sys.argv else likelihoods_beside_dynares()
