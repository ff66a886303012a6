"""What the package offers to programs, as plain values that a later release can be held to."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import pkgutil
import re

import jaxdsge as jd

# Users get these from calls, and never make them.
RESULTS = """Accuracy Bands ByName Comparison Decomposition Estimates EulerErrors Identification
    MarginalLikelihood MomentBands MomentFit Moments MomentTable ParticleChoice Paths
    PriorPredictive Refinement Slices""".split()  # noqa: SIM905
NOT_CALLED = {"Model", "Solution", "Fit", "Posterior", "LiveRun", "Status", *RESULTS}
COMMANDS = ("run", "solve", "simulate", "estimate", "resume", "compare")


def arguments(function):
    """Each one's name, whether it can be given by position, and its default."""
    return [
        [p.name, p.kind != p.KEYWORD_ONLY, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(kind):
    """The arguments of each public method, and None for each attribute."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxdsge")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    for base in ours:
        for targets in re.findall(
            r"^ +((?:\(?self\.\w+,? ?)+)(?::.*?)?= ", inspect.getsource(base), re.M
        ):
            names.update(re.findall(r"self\.(\w+)", targets))
    if dataclasses.is_dataclass(kind):
        names.update(field.name for field in dataclasses.fields(kind))
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    found |= {"__call__": kind.__call__} if any("__call__" in vars(b) for b in ours) else {}
    return {n: arguments(each) if inspect.isfunction(each) else None for n, each in found.items()}


def flags(command):
    """Each flag with its choices, from the command's help."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        importlib.import_module("jaxdsge.cli").main([command, "--help"])
    usage = re.findall(r"(?<![\w-])(--?[a-zA-Z][\w-]*)(?: \{([^}]*)\})?", text.getvalue())
    found = {}
    for flag, choices in usage:
        found[flag] = sorted({*found.get(flag, ()), *filter(None, choices.split(","))})
    return found


def result_classes():
    found = {}
    for module in pkgutil.walk_packages(jd.__path__, "jaxdsge."):
        if not re.search(r"__main__|\.filters|\.monitor$", module.name):
            defined = vars(importlib.import_module(module.name))
            found |= {name: defined[name] for name in RESULTS if name in defined}
    return found


def current_interface():
    public = {name: getattr(jd, name) for name in jd.__all__} | result_classes()
    is_error = {n for n, x in public.items() if inspect.isclass(x) and issubclass(x, BaseException)}
    return {
        "calls": {n: arguments(x) for n, x in public.items() if n not in NOT_CALLED | is_error},
        "members": {n: members(x) for n, x in public.items() if inspect.isclass(x)},
        "errors": {n: [base.__name__ for base in public[n].__mro__] for n in is_error},
        "statuses": {status.name: int(status) for status in jd.Status},
        "flags": {command: flags(command) for command in COMMANDS},
    }
