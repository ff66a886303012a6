"""Every .mod file under some folders: its outcome and time beside Dynare's, and whether they agree.

    python bench/model_files.py FOLDER_OR_FILE ... [--keep dynare.json]

Without a folder, the bundled models. Each program gets a new process for each file, and is timed in
CPU seconds. Dynare runs on a copy of the file's folder, and is skipped if it is absent.

At the first stoch_simul, both find the steady state and the pruned path after the same shocks, at
the file's order but at most 3. At the first estimation, both find the log-likelihood and the log
prior where Dynare starts. What comes after that is not run. Dynare's steady state is refined past
its default tolerance, where it can be.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from tables import SKIPPED, note, table

EXAMPLES = Path(__file__).resolve().parents[1] / "jaxdsge" / "examples"
PERIODS, TOLERANCE = 8, 1e-6
# These stand in for Dynare's functions of the same names. Each prints a line for each result.
STAND_INS = {
    "stoch_simul": f"""function [info, oo_, options_, M_] = stoch_simul(M_, options_, oo_, names)
        if ~getappdata(0, 'solved')
            o = options_; o.loglinear = 0; o.pruning = 1; o.qz_criterium = 1 + 1e-6;
            o.order = min(o.order, 3);
            if o.linear || (o.order == 2 && M_.hessian_eq_zero), o.order = 1; end
            o.k_order_solver = o.order > 2; r = oo_; r.dr = set_state_space(r.dr, M_, o);
            tight = o; tight.solve_tolf = 1e-11; tight.solve_tolx = 1e-13;
            [dr, info, M] = resol(0, M_, tight, r);
            if info(1), [dr, info, M] = resol(0, M_, o, r); end
            if info(1), print_info(info, 0, o); end
            sd = sqrt(diag(M.Sigma_e))'; sd(sd == 0) = 1;
            shocks = sin((1:{PERIODS})' * (1:M.exo_nbr)) * M.Sigma_e ./ sd;
            path = simult_(M, o, dr.ys, dr, shocks, o.order)(1:M.orig_endo_nbr, :);
            path = path(:, end - {PERIODS - 1}:end) - dr.ys(1:M.orig_endo_nbr);
            printf('\\nRESULT steady state:%s\\n', sprintf(' %.17g', dr.ys(1:M.orig_endo_nbr)));
            printf('RESULT path:%s\\n', sprintf(' %.17g', path));
            setappdata(0, 'solved', true);
        end
        if ~getappdata(0, 'estimates'), exit; end
        options_.nograph = 1; original = getappdata(0, 'original');
        [info, oo_, options_, M_] = original(M_, options_, oo_, names);""",
    "dynare_estimation": """function r = dynare_estimation(names, varargin)
        global M_ options_ oo_ estim_params_ bayestopt_
        options_.plot_priors = 0; options_.nograph = 1; options_.riccati_tol = 0;
        [data, about, x, ~, M_, options_, oo_, estim_params_, bayestopt_, bounds] = ...
            dynare_estimation_init(names, M_.dname, [], M_, options_, oo_, ...
                estim_params_, bayestopt_);
        [cost, info] = dsge_likelihood(x, data, about, options_, M_, estim_params_, bayestopt_, ...
            bounds, oo_);
        if info(1), print_info(info, 0, options_); end
        b = bayestopt_; prior = priordens(x, b.pshape, b.p6, b.p7, b.p3, b.p4);
        printf('\\nRESULT log-likelihood: %.17g\\nRESULT log prior: %.17g\\n', ...
            -cost - prior, prior);
        exit;""",
    # They compute nothing that is compared, and can take minutes.
    "perfect_foresight_solver": "function perfect_foresight_solver(varargin)\nexit;",
}
DYNARE = """addpath(fileparts(canonicalize_file_name(which("dynare")))); dynare_config;
    setappdata(0, 'original', @stoch_simul); setappdata(0, 'solved', false);
    setappdata(0, 'estimates', {estimates}); set(0, 'defaultfigurevisible', 'off');
    cellfun(@(f) movefile(f, '.'), glob('{stand_ins}/*')); rehash; dynare {name} nolog;"""

Answer = dict  # "seconds", "error" if there was one, and "results", a list of numbers by name


def commands_in(path: Path) -> set[str]:
    text = re.sub(r"/\*.*?\*/|(//|%)[^\n]*", "", path.read_text("latin-1"), flags=re.DOTALL)
    return set(re.findall(r"(?m)(?:^|;)\s*(stoch_simul|estimation)\b(?!\s*=)", text))


def results(path: Path):
    """Ours, by name, as far as they can be had."""
    import jaxdsge as jd
    from jaxdsge.readers.model_file import load_commands

    first = {}
    for command in load_commands(path)[0] if "estimation" in commands_in(path) else ():
        first = first if "estimation" in first else {command.keyword: command} | first
    if "stoch_simul" in first or "estimation" not in first:
        model = jd.load(path)
        if (order := model.file_options.solve_order) is None:
            return
        solution = jd.solve(model, jd.Perturbation(min(order, 3)))
        names, shocks = model.structure.declared, model.shocks
        levels = np.array([solution.steady_state[name] for name in names])
        yield "steady state", levels
        sd = np.array([solution.params[f"stderr {shock}"] for shock in shocks])
        pairs = [[solution.params.get(f"corr {a}, {b}", 0) for b in shocks] for a in shocks]
        correlation = np.eye(len(sd)) + pairs + np.transpose(pairs)
        waves = np.sin(np.outer(np.arange(PERIODS) + 1, np.arange(len(sd)) + 1))
        moved = solution.simulate(shocks=waves * sd @ correlation * (sd > 0))
        yield "path", np.transpose([moved[name] for name in names]) - levels
    if "estimation" in first:
        likelihood = jd.Likelihood.from_file(path)
        yield "log-likelihood", likelihood()
        has_priors = any(getattr(p, "density", p) for p in likelihood.model.priors.values())
        yield "log prior", likelihood.model.log_prior() if has_priors else 0.0


def print_results(path: Path) -> None:
    import jaxdsge as jd

    warnings.simplefilter("ignore", jd.ResultWarning)
    try:
        for name, values in results(path):
            print(f"RESULT {name}:", *np.ravel(values).tolist(), flush=True)
    except jd.Error as problem:
        sys.exit(f"error: {str(problem).removeprefix(f'{path}: ')}")


def answer(command: list[str], folder: Path, limit: float) -> Answer:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    options = {"cwd": folder, "stdin": subprocess.DEVNULL, "timeout": limit}
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", **options)
    except subprocess.TimeoutExpired:
        return {"seconds": None, "error": f"stopped after {limit:g} s", "results": {}}
    lines = re.findall(r"^RESULT (.+?):(.*)", done.stdout, re.MULTILINE)
    found = {
        "seconds": sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before,
        "results": {name: list(map(float, values.split())) for name, values in lines},
    }
    if done.returncode:
        cause = re.search(r"^error: (.*)", done.stdout + done.stderr, re.MULTILINE | re.IGNORECASE)
        found["error"] = cause[1] if cause else f"crashed: {done.stderr.strip()[-200:]}"
    return found


def ours(path: Path, limit: float) -> Answer:
    return answer(
        [sys.executable, os.path.abspath(__file__), "--one", path.name], path.parent, limit
    )


def dynare(path: Path, limit: float) -> Answer:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(path.parent, Path(scratch, "model")))
        (stand_ins := Path(scratch, "stand_ins")).mkdir()
        for name, code in STAND_INS.items():
            (stand_ins / f"{name}.m").write_text(f"{code}\n")
        estimates = int("estimation" in commands_in(path))
        code = DYNARE.format(name=path.stem, estimates=estimates, stand_ins=stand_ins)
        return answer(["octave", "--no-gui", "--quiet", "--eval", code], folder, limit)


def outcome(found: Answer) -> str:
    done = {"path": "solved", "log-likelihood": "likelihood"}
    parts = [word for name, word in done.items() if name in found["results"]]
    parts += [" ".join(found["error"].split())[:120]] if "error" in found else []
    return ", ".join(parts) or "read; no stochastic command"


def gap(own: Answer, peer: Answer) -> float | None:
    """The largest difference: absolute for log densities, else relative to the largest value."""
    gaps = []
    for name in own["results"].keys() & peer["results"].keys():
        a, b = np.array(own["results"][name]), np.array(peer["results"][name])
        scale = {"steady state": np.maximum(abs(b), 1), "path": abs(b).max() or 1}.get(name, 1)
        gaps.append(np.max(abs(a - b) / scale) if a.shape == b.shape else np.inf)
    return float(np.nan_to_num(np.max(gaps), nan=np.inf, posinf=np.inf)) if gaps else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("places", nargs="*", type=Path, default=[EXAMPLES], metavar="FOLDER")
    parser.add_argument("--keep", type=Path, help="a file that keeps Dynare's answers, by path")
    parser.add_argument(
        "--limit", type=float, default=300, help="seconds for each file and program"
    )
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return print_results(options.places[0])
    kept = json.loads(options.keep.read_text()) if options.keep and options.keep.exists() else {}
    rows = []
    for place in options.places:
        for path in sorted(place.rglob("*.mod")) if place.is_dir() else [place]:
            own, key = ours(path, options.limit), str(path.resolve())
            if key not in kept and shutil.which("octave"):
                kept[key] = dynare(path, options.limit)
                if options.keep:
                    options.keep.write_text(json.dumps(kept))
            peer = kept.get(key)
            difference = peer and gap(own, peer)
            rows.append(
                {
                    "File": path.relative_to(place) if place.is_dir() else path.name,
                    "jaxdsge": outcome(own),
                    "CPU (s)": own["seconds"],
                    "Dynare": outcome(peer) if peer else SKIPPED,
                    "Its CPU (s)": peer and peer["seconds"],
                    "Difference": difference,
                    "Agree": None
                    if difference is None
                    else "yes"
                    if difference < TOLERANCE
                    else "NO",
                }
            )
            print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    table(rows)
    verdicts = [row["Agree"] for row in rows if row["Agree"]]
    note(f"Of {len(verdicts)} files compared, {verdicts.count('yes')} agree to {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
