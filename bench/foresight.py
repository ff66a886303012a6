"""Perfect foresight beside Dynare on Octave, after compilation. Dynare is skipped if it is absent.

The path is medium_nk's, after four quarters of a high risk premium and an announced cut in the
interest rate. Dynare stops at its default tolerance, and its time leaves out the setup.
"""

import pandas as pd
from octave import dynare_result
from tables import SKIPPED, table
from timing import side_by_side

import jaxdsge as jd
from jaxdsge import examples

PERIODS, LONG = 200, 2_000
COMMANDS = f"""
steady;
shocks; var e_b; periods 1:4; values 2; var e_r; periods 8; values -0.5; end;
perfect_foresight_setup(periods={PERIODS});
perfect_foresight_solver(noprint);
"""
TIME_IT = """
verbatim;
options_.verbosity = 0; times = zeros(5, 1);
for n = 1:5, perfect_foresight_setup; tic; perfect_foresight_solver; times(n) = toc; end
printf('RESULT %.9g %.12g\\n', median(times), oo_.endo_simul(1, 2));
end;
"""


def main() -> None:
    text = examples.MODELS["medium_nk"].read_text().split("\nvarobs")[0] + COMMANDS
    model = jd.parse(text)
    calls = {str(n): lambda n=n: jd.perfect_foresight(model, n) for n in (PERIODS, LONG)}
    times = side_by_side(calls, rounds=5, repeats=2)
    peer = dynare_result(text + TIME_IT, pd.DataFrame())
    rows = [
        {
            "`medium_nk`, periods": int(periods),
            "jaxdsge (ms)": 1e3 * later,
            "First call (s)": first,
            "`y` in period 1": f"{calls[periods]()['y'][0]:.8f}",
        }
        for periods, (first, later) in times.items()
    ]
    rows[0] |= {
        "Dynare's": f"{peer[1]:.8f}" if peer else SKIPPED,
        "Dynare (ms)": 1e3 * peer[0] if peer else SKIPPED,
        "Faster by": peer and peer[0] / times[str(PERIODS)][1],
    }
    table(rows)


if __name__ == "__main__":
    main()
