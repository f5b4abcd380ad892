import pytest

from peerwatt.chain.timing import Timing
from tests.support.evm import running_evm
from tests.support.rig import Rig


@pytest.fixture(scope="session")
def _shared_evm():
    with running_evm() as evm:
        yield evm


@pytest.fixture
def evm(_shared_evm):
    with _shared_evm.undone():
        yield _shared_evm


@pytest.fixture
def deploy(evm):
    """Makes a `Rig`. Whatever the test leaves behind, everyone must then be able to withdraw."""
    rigs = []

    def make(*arguments, **settings):
        rigs.append(Rig(evm, *arguments, **settings))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.wind_up()


@pytest.fixture
def rig(deploy):
    return deploy()


@pytest.fixture
def metered(deploy):
    return deploy(metered=True)


@pytest.fixture
def pooled(deploy):
    return deploy(settlement="pool")


@pytest.fixture
def monthly(deploy):
    """Its first close can be proposed at once, and readings are due within 92 days."""
    return deploy(settlement="monthly", past_slots=24, timing=Timing.in_thirds(3600, reading_slots=92 * 24))


@pytest.fixture(params=["pooled", "monthly"])
def sharing(request):
    return request.getfixturevalue(request.param)
