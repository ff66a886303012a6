"""`jaxdsge run` against Dynare, on generated sequences of commands and options.

    python bench/sequences.py 200            compare on that many files
    python bench/sequences.py 200 --keep 8   and write Dynare's values for 8 to the tests' fixture

A command at which Dynare stops with an error is taken out of the file.
"""

import argparse
import itertools
import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tables import table

from jaxdsge.cli.run.commands import ACTIONS

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))
from run_tables import SEQUENCES, differences, run_sequence  # noqa: E402

# After each command, this prints what the command has left in oo_, under our tables' titles.
RECORDER = """function record(command)
global M_ oo_ options_ estim_params_ bayestopt_ dataset_ dataset_info
r = struct(); names = M_.endo_names(1:M_.orig_endo_nbr);
if strcmp(command, 'steady')
  r.steady = oo_.steady_state(1:M_.orig_endo_nbr);
elseif strcmp(command, 'stoch_simul')
  if options_.periods == 0
    r.mean = oo_.mean;
    % Without pruning, Dynare's variances are of order 1. Its band-pass ones come from a grid.
    if (options_.order == 1 || options_.pruning) && ~options_.bandpass.indicator
      r.variance = diag(oo_.var);
      if options_.ar > 0, r.autocorrelation = diag(oo_.autocorr{options_.ar}); end
    end
  end
  if options_.order == 1 && isfield(oo_, 'irfs') && isfield(oo_.irfs, 'y_e')
    r.response = oo_.irfs.y_e;
  end
  if isfield(oo_, 'irfs'), oo_ = rmfield(oo_, 'irfs'); end
elseif strcmp(command, 'forecast')
  r.forecast = oo_.forecast.Mean.p;
elseif strcmp(command, 'conditional_forecast')
  r.forecast = oo_.conditional_forecast.cond.Mean.p(2:end);
elseif strcmp(command, 'shock_decomposition')
  r.decomposition = squeeze(oo_.shock_decomposition(3, 1, :));
elseif strcmp(command, 'method_of_moments')
  r.estimate = M_.params(1);
elseif strcmp(command, 'estimation') && options_.mode_compute
  r.estimate = M_.params(1);
elseif strcmp(command, 'estimation')
  o = options_; o.qz_criterium = 1 + 1e-6; o.riccati_tol = 0;
  r.posterior = -dsge_likelihood(get_all_parameters(estim_params_, M_), dataset_, dataset_info, ...
    o, M_, estim_params_, bayestopt_, prior_bounds(bayestopt_, 0), oo_);
end
if strcmp(command, 'calib_smoother') || (strcmp(command, 'estimation') && options_.smoother)
  r.smoothed = oo_.SmoothedVariables.k;
  if strcmp(command, 'estimation') && options_.forecast
    r.forecast = oo_.forecast.Mean.p;
  end
end
printf('\\nRECORD {');
for [value, key] = r
  printf('"%s": [%s], ', key, regexprep(sprintf('%.10g,', real(value)), ',$', ''));
end
printf('"command": "%s"}\\n', command);
"""


def statements(seed: int) -> list[str]:
    draw = random.Random(seed)
    pick = draw.choice

    def some(*options: str, chance: float = 0.3) -> list[str]:
        return [pick(option.split("|")) for option in options if draw.random() < chance]

    def command(name: str, *options: str) -> str:
        return f"{name}({', '.join(options)});" if options else f"{name};"

    def sample() -> list[str]:
        data = pick(["datafile='long.csv'", "datafile='long.csv'", "datafile='short.csv'"])
        return [data, *some("first_obs=3|first_obs=1", "loglinear", chance=0.2)]

    def stoch_simul() -> list[str]:
        order = pick([["order=1"]] * 4 + [[], ["pruning"]])
        filters = some("hp_filter=1600|hp_filter=0|hp_filter=100|bandpass_filter", chance=0.2)
        others = some("relative_irf", "ar=2|ar=0", "periods=0", "irf=2|irf=5")
        logs = some("loglinear", chance=0.15) if order == ["order=1"] else []
        return [command("stoch_simul", *order, *filters, *others, *logs, "replic=1", "nograph")]

    def estimation() -> list[str]:
        method = pick(["mode_compute=0", "mode_compute=0", "mode_compute=4"])
        options = some("nobs=12", "presample=2", "lik_init=1|lik_init=2", "smoother", "forecast=3")
        quiet = ["mh_replic=0", "plot_priors=0", "nograph", "consider_all_endogenous"]
        return [command("estimation", *sample(), method, *options, *quiet)]

    def conditional_forecast() -> list[str]:
        # Every shock is controlled, so that Dynare's means have no simulation noise.
        paths = [
            f"var y; periods 1:{pick([1, 3])}; values 1.1;",
            "var k; periods 1 2; values 1 1.2;",
        ]
        which = pick(["calibration", "calibration", "prior_mean", "posterior_mode"])
        options = f"parameter_set={which}", f"controlled_varexo={pick(['(e, u)', '(u, e)'])}"
        return [
            f"conditional_forecast_paths; {' '.join(draw.sample(paths, 2))} end;",
            command("conditional_forecast", *options, "periods=4", "replic=2"),
        ]

    def smoother(name: str, *options: str) -> list[str]:
        return [command(name, *sample(), *options)]

    sets = "parameter_set=calibration|parameter_set=prior_mean"
    moments = "mom_method=GMM", "datafile='long.csv'", "weighting_matrix=['OPTIMAL']", "nograph"
    settings = [
        "rho = 0.3;",
        "rho = rho/2 + 0.1;",
        "mu = 1.2;\nsteady;",
        "shocks; var e; stderr 0.08; end;",
        "shocks; var e, u = 0.0008; end;",
        "shocks; var y; stderr 0.03; var p; stderr 0.02; corr y, p = 0.4; end;",
        "histval; y(0) = 1.3; y(-1) = mu - 0.1; k(0) = 0.9; u(0) = 0.05; end;",
        "histval; y(0) = rho + 0.5; y(-1) = 1; k(0) = 1.1; end;",
        "filter_initial_state; y(0) = 0.7 + rho; k(0) = 1.2; end;",
    ]
    makers = [
        *[lambda: [pick(settings)]] * 5,
        *[stoch_simul] * 4,
        *[lambda: [command("forecast", *some("periods=3", chance=0.6), "nograph")]] * 3,
        *[lambda: smoother("calib_smoother", *some(sets))] * 2,
        lambda: [*smoother("calib_smoother"), command("smoother2histval", *some("period=9"))],
        lambda: smoother("shock_decomposition", *some(sets, "nobs=10", chance=0.7), "nograph"),
        *[estimation] * 2,
        conditional_forecast,
        lambda: [
            command(
                "method_of_moments",
                *moments,
                "bartlett_kernel_lag=2",
                "plot_priors=0",
                *some("penalized_estimator", "first_obs=3"),
            )
        ],
    ]
    first = [*some("shocks; corr e, u = 0.3; end;", chance=0.2), *stoch_simul()]
    return first + [statement for _ in range(6) for statement in pick(makers)()]


def is_known_to_differ(line: str, before: list[str]) -> bool:
    """The cases that docs/from-dynare.md lists."""
    name, earlier = name_of(line), " ".join(before)
    if "loglinear" in earlier and name in ("smoother2histval", "forecast"):
        # Dynare 5.3 takes the exponential of a lagged shock, and mixes levels and logarithms.
        return name != "forecast" or name_of(before[-1]) != "stoch_simul"
    return name == "shock_decomposition" and "lik_init=2" in earlier


def accepted(lines: list[str]) -> tuple[list[str], list[dict]]:
    """The statements that Dynare gets through, and a record for each of their commands."""
    lines = "\n".join(lines).splitlines()
    while True:
        lines = [line for i, line in enumerate(lines) if not is_known_to_differ(line, lines[:i])]
        commands = [i for i, line in enumerate(lines) if name_of(line) in ACTIONS]
        if len(records := dynare(lines)) == len(commands):
            return lines, records
        del lines[commands[len(records)]]


def name_of(line: str) -> str:
    return line.rstrip(";").partition("(")[0]


def dynare(lines: list[str]) -> list[dict]:
    text = (SEQUENCES / "head.mod").read_text()
    for line in lines:
        text += f"{line}\n" + f"record('{name_of(line)}')\n" * (name_of(line) in ACTIONS)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(SEQUENCES, folder, dirs_exist_ok=True)
        Path(folder, "model.mod").write_text(text)
        Path(folder, "record.m").write_text(RECORDER)
        call = ["octave", "--no-gui", "--quiet", "--eval", "dynare model nolog nointeractive"]
        done = subprocess.run(call, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    printed = done.stdout.decode(errors="replace").splitlines()
    texts = [line.removeprefix("RECORD ") for line in printed if line.startswith("RECORD ")]
    finite = next((i for i, t in enumerate(texts) if "NaN" in t or "Inf" in t), len(texts))
    return list(map(json.loads, texts[:finite]))


def most_varied(files: list[dict], count: int) -> list[dict]:
    """In turn, the file that adds most pairs of a statement and a word in it, or a later one."""

    def features(file: dict) -> set[tuple[str, str]]:
        words = [re.findall(r"[a-z_]\w+(?:=\w+)?", line) or [""] for line in file["statements"]]
        within = {(line[0], word) for line in words for word in line}
        return within | {(a[0], b[0]) for a, b in itertools.pairwise(words)}

    kept, seen = list[dict](), set[tuple[str, str]]()
    for _ in range(min(count, len(files))):
        kept.append(max((f for f in files if f not in kept), key=lambda f: len(features(f) - seen)))
        seen |= features(kept[-1])
    return kept


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=int, default=0)
    options = parser.parse_args()
    agreed, compared, wrong = [], Counter[str](), 0
    for seed in range(options.first, options.first + options.count):
        lines, records = accepted(statements(seed))
        if not records:
            continue
        with tempfile.TemporaryDirectory() as folder:
            found = differences(run_sequence(lines, Path(folder)), records)
        compared.update(record["command"] for record in records)
        if found:
            wrong += 1
            print(f"Seed {seed}:", *lines, *found, sep="\n  ", flush=True)
        else:
            agreed.append({"seed": seed, "statements": lines, "records": records})
    caption = f"{len(agreed)} of {len(agreed) + wrong} files agree."
    table([{"Command": name, "Compared": count} for name, count in compared.items()], caption)
    if options.keep:
        kept = most_varied(agreed, options.keep)
        rows = ",\n".join(map(json.dumps, sorted(kept, key=lambda each: each["seed"])))
        (SEQUENCES / "agreed.json").write_text(f"[\n{rows}\n]\n")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
