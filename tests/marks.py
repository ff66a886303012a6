"""Cases that are left to the thorough run, since each compiles code of its own."""

import pytest


def thoroughly(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)
