import pytest

import jaxdsge as jd


@pytest.fixture(scope="session")
def growth():
    return jd.example("growth")


@pytest.fixture(scope="session")
def growth_us():
    return jd.example("growth_us")


@pytest.fixture(scope="session")
def large():
    return jd.example_data("growth_large")


@pytest.fixture(scope="session")
def small():
    return jd.example_data("growth_small")


@pytest.fixture(scope="session")
def us():
    return jd.example_data("growth_us")
