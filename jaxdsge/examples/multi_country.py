"""The multi-country growth model of Winschel and Kraetzig (2008), section 2, for any size.

A planner shares the world's output among countries with their own capital and productivity. The
policies are every country's hours, and the investment of all but the first, which takes what is
left. Consumption follows from the choice of hours.
"""

# In these templates, # stands for a country's number.
_COUNTRY = """
Y# := e^A# * K#^alpha * L#^(1 - alpha);
C# := theta / (1 - theta) * (1 - alpha) * Y# / L# * (1 - L#);
Leisure# := (1 - L#)^((1 - tau) * (1 - theta));
Marginal# := C#^((1 - tau) * theta - 1) * Leisure#;
Marginal# / (1 - kappa * I#) - beta * Z#;
Z# = Marginal#_f * (alpha * Y#_f / K#_f + (1 - delta) / (1 - kappa * I#_f));
K#_f = I# + (1 - delta) * K# - kappa / 2 * I#^2;
A#_f = rho * A# + Ea#;
R# = 1 - (beta * Z# * (1 - kappa * I#) / Leisure#)^(1 / ((1 - tau) * theta - 1)) / C#;
"""
_PARAMETERS = "alpha = 0.4; beta = 0.99; delta = 0.02; rho = 0.95; theta = 0.357; tau = 2.0; \
kappa = 0.01;"
# All countries have the same steady state, so only the first one's capital is searched for.
_STEADY_STATE = """
Investment := 2 * delta * K1 / (1 + sqrt(1 - 2 * kappa * delta * K1));
Hours := K1 * ((1 / beta - 1 + delta) / (alpha * (1 - kappa * Investment)))^(1 / (1 - alpha));
"""


def text(countries: int) -> str:
    """The model file, in the JBendge format."""

    def each(template: str, first: int = 1) -> str:
        return "".join(template.replace("#", str(n)) for n in range(first, countries + 1))

    return "\n".join(
        [
            "$ModelSpec",
            f"I1 := Y1 - C1{each(' + Y# - C# - I#', 2)};",
            each(_COUNTRY),
            each("Marginal# - Marginal1;\n", 2),
            "$Parameters",
            _PARAMETERS,
            "$ShockDist",
            each("Ea#: NORMAL, MEAN=0, SIGMA=0.007;\n"),
            "$SteadyStatesAnalytic",
            _STEADY_STATE,
            each("A# := 0; L# := Hours;\n"),
            each("K# := K1; I# := Investment;\n", 2),
            "$SteadyStateStartVals",
            "K1 = 23;",
            "$StatesGridBounds",
            each("K# = 20, 26; A# = -0.06, 0.06;\n"),
        ]
    )
