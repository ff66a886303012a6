"""Reading a file with ninety `#` locals, each built on the two before it, after the imports.

Dynare's preprocessor is beside it if it is installed. It also differentiates, so it does more.
"""

import glob
import subprocess
import tempfile
import time
from pathlib import Path

from tables import SKIPPED, table

import jaxdsge as jd

STEP = "#v{0} = (v{1}^a + v{2})/(1 + a)/(1 + v{1}/99)^0.1;\n"
STARTS = {"parameters": "a", "variables": "a + x", "variables with a lead": "a + x(+1)"}


def text(first: str) -> str:
    chain = "".join(STEP.format(i, i - 1, i - 2) for i in range(2, 90))
    return f"""var x y; varexo e; parameters a; a = 0.5;
        model; #v0 = {first}; #v1 = 1 + v0;\n{chain} x = 0.5*x(-1) + e; y = v89*exp(x); end;"""


def preprocessor(path: Path) -> float | str:
    for program in glob.glob("/usr/*/dynare-preprocessor"):
        start = time.perf_counter()
        try:
            subprocess.run([program, path.name], cwd=path.parent, capture_output=True, timeout=5)
        except subprocess.TimeoutExpired:
            return "over 5"
        return time.perf_counter() - start
    return SKIPPED


def main() -> None:
    jd.parse("var x; varexo e; model; x = e; end;")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, first in STARTS.items():
            (path := Path(folder, "locals.mod")).write_text(text(first))
            start = time.perf_counter()
            jd.load(path)
            seconds = time.perf_counter() - start
            rows.append(
                {"Locals in": kind, "jd.load (s)": seconds, "Preprocessor (s)": preprocessor(path)}
            )
    table(rows)


if __name__ == "__main__":
    main()
