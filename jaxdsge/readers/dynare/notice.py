"""The one warning that lists what a file holds and is not followed."""

from jaxdsge.errors import warn
from jaxdsge.readers.dynare.script import Script


def give_notice(script: Script, external_file: str | None) -> None:
    parts = [f"{what} ({_line_list(lines)})" for what, lines in script.skipped.items()]
    sentences = [f"Skipped: {'; '.join(parts)}."] if parts else []
    if any(what.startswith("later ") for what in script.skipped) and script.first_command:
        command = script.first_command
        sentences.append(f"Values stand as at the {command.keyword} on line {command.whole.line}.")
    sentences += script.remarks
    if external_file:
        sentences.append(
            f"{external_file} cannot be run, so any parameters that it sets keep their values. "
            "A Python function can take its place: jd.load(path, steady_state=function)."
        )
    if sentences:
        warn(" ".join(sentences))


def _line_list(lines: list[int]) -> str:
    """Such as 'lines 3, 10-42'."""
    runs: list[list[int]] = []
    for line in lines:
        same_file = runs and getattr(line, "file", "") == getattr(runs[-1][0], "file", "")
        if same_file and 0 <= line - runs[-1][-1] <= 1:
            runs[-1].append(line)
        else:
            runs.append([line])
    shown = (f"{run[0]}" if run[0] == run[-1] else f"{int(run[0])}-{run[-1]}" for run in runs)
    return f"line{'s' * (len(set(lines)) > 1)} {', '.join(dict.fromkeys(shown))}"
