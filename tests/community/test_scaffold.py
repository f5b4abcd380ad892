"""The systemd units of a community's folder and of a household's."""

import shlex
import shutil
import subprocess

import pytest

from peerwatt.chain.deployment import Deployment
from peerwatt.community.folder import CommunityFolder
from peerwatt.community.invitation import Invitation
from peerwatt.community.scaffold import make_community, make_household

FACTS = {"name": "Street", "currency": "EUR", "timezone": "Europe/Vienna"}
DEPLOYMENT = Deployment(
    chain_id=1337, market="0x" + "11" * 20, token="0x" + "22" * 20, deploy_block=1, rpc=()
)


def make_folders(path):
    make_community(CommunityFolder(path / "our street", **FACTS), lambda: "password", light=True)
    invitation = Invitation(**FACTS, deployment=DEPLOYMENT)
    make_household(path / "ann", invitation, "Ann", "1001", lambda: "password", light=True)


@pytest.fixture
def units(tmp_path):
    make_folders(tmp_path)
    found = {unit.stem.removeprefix("peerwatt-"): unit for unit in tmp_path.glob("*/units/*")}
    assert found.keys() == {"agent", "meter", "operator"}
    return found


def settings(unit):
    lines = unit.read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))


def test_a_unit_is_installed_as_a_copy_and_its_service_cannot_write_the_original(units):
    for unit in units.values():
        copying, _, enabling = (
            unit.read_text().splitlines()[0].removeprefix("# To install: ").partition(" && ")
        )
        assert copying == f"sudo install -m 644 units/{unit.name} /etc/systemd/system/"
        assert enabling == f"sudo systemctl enable --now {unit.stem}"
        assert shlex.split(settings(unit)["ReadOnlyPaths"]) == [f"-{unit.parent}"]


def test_the_agent_finds_its_password_as_systemd_249_can_name_it(units):
    agent = settings(units["agent"])
    name = agent["LoadCredential"].partition(":")[0]
    assert agent["ExecStart"].endswith(f" --password-file ${{CREDENTIALS_DIRECTORY}}/{name}")
    assert not any("%d" in unit.read_text() for unit in units.values())


def test_a_stopping_agent_has_time_to_reveal_in_an_hourly_market_and_no_more(units):
    assert 2 * 3600 // 3 < int(settings(units["agent"])["TimeoutStopSec"]) <= 3600


def test_units_that_were_deleted_are_written_again_and_nothing_else_changes(units, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    for folder in {unit.parent for unit in units.values()}:
        shutil.rmtree(folder)
    make_folders(tmp_path)
    assert contents() == before


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_agents_unit(units):
    checked = subprocess.run(["systemd-analyze", "verify", units["agent"]], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
