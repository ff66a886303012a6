"""Write matlab.json: MATLAB code, listed here or generated, with the value of `r` in Octave.

Run `python matlab_cases.py [COUNT]` with Octave installed. What Octave refuses is left out.
"""

import json
import random
import re
import subprocess
import sys
import tempfile
from pathlib import Path

SETTING = (
    "a = 0.7; b = -1.25; n = 3; v = [0.5 -2 3]; w = [2; 0.25; 1]; A = [2 1 0; -1 3 1; 0.5 0 4];"
)
LISTED = r"""
r = length([1 2 3; 4 5 6]) + 10*length([]) + 100*numel(A);
r = [length(0:0.05:1), length(0:0.1:0.3), length(1:-0.1:0.7), length(1:0), length(0:0.1:0.29999)];
r = [1 -2, 1 - 2, 1 -  2, a' -b', a (1), -a^2, 2^-1, 2^-1^2, -2^2, ~0 + 1, 1:2 + 1];
r = [1 | 0 & 0, 0 & 0 | 1, 3 > 2 > 1, 1 < 2 == 1, true == 1, ~1 == 0];
r = [1e3 1.e-2 .5 1d2 5./2 5.^2 2.'];
r = [mod(-1, 3) mod(5, 0) mod(0.3, 0.1) mod(5, -3) rem(-5, 3) round(-2.5) fix(-1.7)];
r = v; r(5) = 1; r(2) = [];
r = A; r(:, 2) = []; r(end + 1, :) = [7 8];
r(2, 3) = 4; r(r == 0) = a;
r(:, 1) = v; r(:, 2) = w;
r = A(:)'; r = r([1 end; 2 3]);
r = [A(A > 1); w(logical([1 0 1])); v(end:-1:2)'];
r = [w([1 2])', v([1; 2]), A(end), A(2, end - 1)];
s.x.y = 2; s.z(3) = 1; s.('k') = 5; r = [s.x.y s.z s.k isfield(s, 'q')];
c = {1, 'ab'; v, {2}}; c{1, 3} = 4; r = [c{1} c{2} c{2, 2}{1} size(c) c{1, 3}];
c = {1, 2, 3}; r = [c{:}]; [p, q] = deal(c{1:2}); r = [r p q];
f = @(x, y) x*a + y; a = 5; r = f(1, 2);
f = @(x) @(y) x + y; g = f(2); r = [g(3), feval(@max, v), arrayfun(@(x) x^2, v)];
r = 0; for k = 1:10, if k == 3, continue; end, if k > 5, break; end, r = r + k; end
r = []; for k = A, r = [r; sum(k)]; end
r = 1; while r < 100, r = 3*r; end
switch 'b', case 'a', r = 1; case {'b', 'c'}, r = 2; otherwise, r = 3; end
switch n, case 1, r = 1; otherwise, r = 3; end
try, error('no way'); r = 1; catch, r = 2; end
if [], r = 1; elseif [1 0], r = 2; elseif 'a', r = 3; end
eval(['r' '(' int2str(2) ') = ' num2str(pi) ';']); eval(sprintf('r(%d) = %.3f;', 3, a));
r = double([num2str(1234.56789) num2str(1e-5) num2str(-3) num2str(pi, 8)]);
r = double(sprintf('%s-%d,', 'x', 2, 'y', 3));
r = double([strcat('a ', 'b') deblank(' a ') strtrim(' a ') upper('x') strrep('aba', 'a', 'cc')]);
r = [find(strcmp({'a', 'b'}, 'b')) ismember('b', {'a', 'b'}) strncmp('abc', 'abd', 2)];
[p, q] = max(A); [x, y] = min(v); [s, t] = sort(v, 'descend'); r = [p q x y s t max(A, [], 2)'];
[p, q] = size(A(1:2, :)); r = [p q size(v, 2) size(zeros(0, 3)) sum([]) prod([]) isempty('')];
r = [max([1 NaN]) max(NaN, 2) mean(A, 2)' median(v) std(v) var(w, 1)];
r = [norm(v, 1) norm(A) norm(A, 'fro')];
r = sort(roots([1 -3 2]))';
z = roots([1 0 1 -10]); r = [z(imag(z) == 0), max(abs(z)), min(real(z))];
r = [sort(real(eig(A)))' eig(A + A')' det(A) trace(A) polyval(v, a)];
r = [chol(A*A') inv(A) A^-2 A/A' kron([1 2], w) diag(v) tril(A)];
r = [A; v] \ [w; 1];
r = [real((-8)^(1/3)) imag(sqrt(-4)) isreal(log(-1)) nthroot(-8, 3) abs(3 + 4i)];
r = [reshape(1:6, 2, []) repmat([1; 2], 1, 2) linspace(0, 1, 2)' cumsum([1 2; 3 4]) fliplr(eye(2))];
r = [gamma(4.5) gammaln(9) beta(2, 3) factorial(5) erfinv(0.3) erfcinv(0.3) gammainc(2, 3)];
r = [detrend([1 4 2 8]) detrend(v, 0)];
r = [cov([v' w]) corrcoef([v' w])];
r = [interp1([0 1 2], v, 0.4) quad(@(x) exp(-x^2), 0, 1) diff(v) dot(v, w)];
r = fzero(@(x) x^3 - a, 1, optimset('TolX', 1e-15));
r = fsolve(@(x) [x(1)^2 + x(2) - 3; x(1) - a*x(2)], [1 1], optimset('TolFun', 1e-15, 'TolX', 0));
""".strip().split("\n")
ATOMS = ["a", "b", "n", "v", "w", "A", "2", "0", "1", "0.5", "true", "v(2)", "w(end)", "A(2,:)"]
SIGNS = ["+", "-", "*", "/", "\\", ".*", "./", "^", ".^", "<", ">=", "==", "~=", "&", "|"]
NAMES = "exp abs floor round sign sum prod mean max min cumsum length numel size any all diag sort"
FORMS = ["({0})", "-{0}", "~{0}", "{0}'", "[{0} {1}]", "[{0}, {1}]", "[{0}; {1}]", "[{0} -{1}]"]
FORMS += ["max({0}, {1})", "mod({0}, 2)", "sqrt(abs({0}))"]
REPORT = """
try, clear r; eval(code); r = double(r);
  if isreal(r) && all(isfinite(r(:))) && ndims(r) == 2 && isempty(lastwarn)
    printf('%d %d %d', number, size(r)); printf(' %.17g', r); printf('\\n');
  end
end
"""


def formula(generator: random.Random, depth: int) -> str:
    if depth == 0:
        return generator.choice(ATOMS)
    first, second = (formula(generator, generator.randrange(depth)) for _ in range(2))
    kind, space = generator.random(), generator.choice(["", " "])
    if kind < 0.55:
        return space.join([first, generator.choice(SIGNS), second])
    if kind < 0.7:
        return f"{generator.choice(NAMES.split())}({first})"
    return generator.choice(FORMS).format(first, second)


def main(count: int = 900) -> None:
    generator = random.Random(0)
    generated = (formula(generator, 5) for _ in range(count))
    # In Octave, but not in MATLAB, these are operators of their own.
    plain = (text for text in generated if "--" not in text and "++" not in text)
    # A power may be complex. Octave orders such numbers by modulus, and MATLAB by real part.
    kept = (text for text in plain if "^" not in text or not re.search("[<>]|max|min|sort", text))
    cases = [*LISTED, *dict.fromkeys(f"r = {text};" for text in kept)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "report.m").write_text(REPORT)
        quoted = (code.replace("'", "''") for code in cases)
        lines = (
            f"clear -v; lastwarn(''); {SETTING} number = {i}; code = '{code}'; report"
            for i, code in enumerate(quoted)
        )
        Path(folder, "cases.m").write_text("\n".join(lines))
        done = subprocess.run(
            ["octave", "-q", "cases.m"], cwd=folder, capture_output=True, text=True
        )
    rows = []
    for number, height, width, *entries in map(str.split, done.stdout.splitlines()):
        rows.append(
            json.dumps([cases[int(number)], [int(height), int(width)], [*map(float, entries)]])
        )
    Path(__file__).with_name("matlab.json").write_text(
        f'{{"setting": "{SETTING}", "cases": [\n' + ",\n".join(rows) + "\n]}\n"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
