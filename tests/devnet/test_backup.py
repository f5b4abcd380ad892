from peerwatt import devnet as network
from peerwatt.chain.sandbox import play_account
from tests.support.devnets import require_geth, running_devnet
from tests.support.pilots import INIT, keep_private


def test_a_running_devnet_is_copied_whole_and_runs_on(tmp_path, monkeypatch, peerwatt):
    monkeypatch.setenv("PEERWATT_GETH", str(require_geth()))
    keep_private(tmp_path, monkeypatch)
    assert peerwatt("init", "street", *INIT.split()).code == 0
    monkeypatch.chdir(tmp_path / "street")
    payee = play_account("backed up").address
    with running_devnet(tmp_path / "street" / "devnet") as net:
        net.fund(payee, wei=7)
        ran = peerwatt("backup", "../copy")
        assert ran.code == 0 and "with the chain" in ran.out, ran.err
        assert all(validator.pid for validator in network.status(net.folder).validators)
    with running_devnet(tmp_path / "copy" / "devnet") as restored:
        assert restored.connect().number("eth_getBalance", payee, "latest") == 7
