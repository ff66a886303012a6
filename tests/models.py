"""Model texts that several tests share."""

import re

from jaxdsge.examples import MODELS

GROWTH = MODELS["growth"].read_text()
LARGE_ERRORS = {"stderr My": 1.75e-2, "stderr Mi": 4.65e-3, "stderr Ml": 3.12e-3}

# Full depreciation and log utility (Brock and Mirman, 1972): C = (1 - alpha beta) Y.
BROCK_MIRMAN = """
$ModelSpec
Y := e^A * K^alpha;
1 / C - beta * Z;
Z = alpha * Y_f / K_f / C_f;
K_f = Y - C;
A_f = rho * A + Ea;
$Parameters
alpha = 0.3; beta = 0.95; rho = 0.8;
$ShockDist
Ea: NORMAL, MEAN=0, SIGMA=0.02;
"""

# P = a E P' + D, so P = D / (1 - a rho) when |a| < 1 and |rho| < 1.
ASSET = """
$ModelSpec
P - a * Z - D;
Z = P_f;
D_f = rho * D + Ed;
Price = P + Mp;
$Parameters
a = 0.9; rho = 0.5;
$ShockDist
Ed: NORMAL, MEAN=0, SIGMA=1;
Mp: NORMAL, MEAN=0, SIGMA=0.5;
"""


def edited(text, old, new):
    assert text.count(old) == 1, old
    return text.replace(old, new)


def without_section(text, section):
    return re.sub(rf"\${section}\n[^$]*", "", text)


def line_of(text, fragment):
    return text[: text.index(fragment)].count("\n") + 1
