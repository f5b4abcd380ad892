"""Every public name is documented by hand, its example runs, and the reference builds."""

import ast
import doctest
import inspect
import json
import re
import subprocess
import sys
import textwrap
import time
from dataclasses import replace
from enum import Enum
from types import SimpleNamespace

import pandas
import pytest
from eth_account import Account

import peerwatt
from peerwatt.chain.deployment import write_deployment
from peerwatt.chain.record import Labels, write_record
from tests.support.shared import ROOT
from tests.support.streets import UNIT, open_street, street_node

__all__ = ["open_street", "street_node"]

PUBLIC = [name for name in peerwatt.__all__ if callable(getattr(peerwatt, name))]
ON_A_CHAIN = (
    "Audit",
    "Ending",
    "Funds",
    "LiveMarket",
    "Payment",
    "Wallet",
    "audit_node",
    "audit_record",
    "connect",
)
READINGS = "timestamp,import_kwh\n2024-06-01 12:00,0.5\n2024-06-01 13:00,0.4\n"
FILES = {
    "ana.csv": READINGS,
    "bo.csv": READINGS,
    "street.csv": "timestamp,ana_net_kwh,bo_net_kwh\n2024-06-01T12:00Z,0.5,-1\n2024-06-01T13:00Z,0.4,-2\n",
    "orders.csv": "member,side,wh,price\nana,buy,500,0.19\nbo,sell,600,0.11\n",
    "day-ahead.csv": "start,price EUR/MWh\n2024-06-01T12:00Z,80\n2024-06-01T13:00Z,95\n",
}


def definition(name):
    """From the source, since a dataclass or a named tuple makes up a docstring if it has none."""
    return ast.parse(textwrap.dedent(inspect.getsource(getattr(peerwatt, name)))).body[0]


def is_public(node, kind):
    return isinstance(node, kind) and not getattr(node, "name", "").startswith("_")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_each_parameter_field_and_method(name):
    node = definition(name)
    text = ast.get_docstring(node) or ""
    assert "Examples\n---" in text
    if isinstance(node, ast.FunctionDef):
        parts = [one.arg for one in (*node.args.args, *node.args.kwonlyargs)]
    elif issubclass(getattr(peerwatt, name), Enum):
        parts = []
    else:
        followed = zip(node.body, [*node.body[1:], None], strict=True)
        bare = [
            one
            for one, after in followed
            if isinstance(one, ast.AnnAssign) and not isinstance(after, ast.Expr)
        ]
        parts = [one.target.id for one in bare if not one.target.id.startswith("_")]
    listed = {word for line in re.findall(r"^([\w, ]+) : ", text, re.MULTILINE) for word in line.split(", ")}
    assert set(parts) - listed == set()
    methods = (
        [one for one in node.body if is_public(one, ast.FunctionDef)] if is_public(node, ast.ClassDef) else []
    )
    assert [method.name for method in methods if not ast.get_docstring(method)] == []


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The working folder, with the files that examples read."""
    monkeypatch.chdir(tmp_path)
    for name in ("examples", "tests"):
        (tmp_path / name).symlink_to(ROOT / name)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    times = pandas.date_range("2024-06-01", periods=2, freq="h", tz="UTC")
    return {"frame": pandas.DataFrame({"ana": [0.5, -0.2]}, times)}


@pytest.fixture
def household(open_street, tmp_path, monkeypatch):
    """A member with 5 in a pooled market and 50 in its wallet, and a neighbour whose agent sells."""
    street = open_street(confirmations=1, settlement="pool")
    write_deployment(tmp_path / "deployment.json", street.deployment)
    (tmp_path / "keys").mkdir()
    for name, holder in (("household", "ann"), ("spare", "spare")):
        keystore = Account.encrypt(street.sender(holder).account.key, "secret", kdf="pbkdf2", iterations=2)
        (tmp_path / "keys" / f"{name}.json").write_text(json.dumps(keystore))
    street.market.token.send(street.admin, "transfer", street.at["ann"], street.market.tokens(50 * UNIT))
    write_record(
        tmp_path / "day/record.json",
        replace(street.audit().record, labels=Labels({street.at["ann"]: "home-08"})),
    )
    opens, reveals, clears, closes = street.windows
    moments = iter((opens, reveals, clears + 1000, closes - 10))

    def pass_time(_seconds):
        street.play(next(moments, closes))
        time.sleep(0.2)  # The wallet reuses a look at the chain for this long.

    street.agent("cy")
    monkeypatch.setattr("peerwatt.actions.wallet.time", SimpleNamespace(sleep=pass_time))
    market = peerwatt.connect(tmp_path / "deployment.json")
    wallet, spare = (
        market.wallet(tmp_path / f"keys/{name}.json", "secret") for name in ("household", "spare")
    )
    return {"market": market, "wallet": wallet, "spare": spare, "password": "secret", "node_url": street.url}


def run_example(text, names):
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, None)
    assert example.examples and not any(line.options.get(doctest.SKIP) for line in example.examples)
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_names_example_runs(name, files, request, monkeypatch):
    """Those of its methods run too."""
    monkeypatch.setattr("peerwatt.market.mechanisms._registered", {})
    value = getattr(peerwatt, name)
    names = {**vars(inspect.getmodule(value)), "peerwatt": peerwatt, **files}
    if name in ON_A_CHAIN:
        names |= request.getfixturevalue("household")
    methods = [ast.get_docstring(one) for one in definition(name).body if is_public(one, ast.FunctionDef)]
    for text in (inspect.getdoc(value), *(text for text in methods if text and ">>>" in text)):
        run_example(text, names)


@pytest.mark.parametrize("text", ["No example.", ">>> 1  # doctest: +SKIP", ">>> 1\n2"])
def test_an_example_that_runs_nothing_or_is_wrong_fails(text):
    with pytest.raises(AssertionError):
        run_example(text, {})


def test_the_reference_builds_with_every_name_and_the_glossary(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "build_reference.py", "--out", tmp_path], check=True)
    page = (tmp_path / "peerwatt.html").read_text(encoding="utf-8")
    assert [name for name in peerwatt.__all__ if f'<section id="{name}">' not in page] == []
    assert "<td>Sharing key</td>" in page
