"""In a table without dates, signs that its rows run backwards in time."""

import calendar
import re

import numpy as np

_FEWEST_ROWS = 4
_PARTS = {name[:3].lower(): str(month) for month, name in enumerate(calendar.month_name) if month}
_PARTS |= {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")


def counts_down(texts: list[str]) -> bool:
    """Whether a column steps down as a counter, serial days, years, quarters or months would.

    A label such as 'Q4', 'Dec' or 'obs 202' counts as the last number in it.
    """
    labels = [text.lower() for text in texts if text]
    found = [_NUMBER.findall(_PARTS.get(label[:3], label)) for label in labels]
    numbers = np.array([float(matches[-1]) for matches in found if matches])
    if len(numbers) < max(_FEWEST_ROWS, 0.9 * len(labels)) or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    if any(
        1 <= numbers.min() <= numbers.max() <= period and (-steps % period == step).all()
        for period, step in ((4, 1), (12, 1), (12, 3))
    ):
        return True
    falls = -steps[steps != 0]
    if not len(falls) or (falls < 0).any():
        return False
    if len(falls) < len(steps):  # A year stands beside each of its quarters or months.
        runs = np.unique(numbers, return_counts=True)[1]
        return bool(
            (falls == 1).all() and runs.max() in (4, 12) and (runs[1:-1] == runs.max()).all()
        )
    # Months differ in their number of days. Other steps are all equal, up to rounding.
    whole = (numbers % 1 == 0).all()
    usual = np.isclose(falls, np.median(falls), rtol=0.12 if whole else 1e-6)
    return bool(usual.mean() >= 0.7 and (whole or np.median(falls) in (0.25, 0.5, 1)))
