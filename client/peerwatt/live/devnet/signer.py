"""Holds one validator's key for its geth, and signs block headers and nothing else.

A key unlocked inside geth would sign any transaction or message for whoever reaches the RPC port. So geth
gets this external signer instead. It runs as a script, inherits a listening Unix socket as standard input,
serves the one connection that geth makes, and ends when geth does.
"""

import json
import socket
import sys
from pathlib import Path
from typing import Any

from coincurve import PrivateKey
from sha3 import keccak_256

_START_SECONDS = 120


def _answer(key: PrivateKey, method: str, parameters: list[Any]) -> dict[str, object]:
    if method == "account_version":
        return {"result": "6.1.0"}
    if method == "account_list":
        return {"result": ["0x" + keccak_256(key.public_key.format(compressed=False)[1:]).hexdigest()[-40:]]}
    if method == "account_signData" and parameters[0] == "application/x-clique-header":
        digest = keccak_256(bytes.fromhex(parameters[2].removeprefix("0x"))).digest()
        return {"result": f"0x{key.sign_recoverable(digest, hasher=None).hex()}"}
    return {"error": {"code": -32000, "message": "a devnet validator's key only seals blocks"}}


def _serve(key_file: Path) -> None:
    key = PrivateKey.from_hex(key_file.read_text())
    with socket.socket(fileno=0) as listener:
        listener.settimeout(_START_SECONDS)
        connection, _ = listener.accept()
    with connection, connection.makefile("rb") as lines:
        for request in map(json.loads, lines):
            answer = _answer(key, request["method"], request.get("params", []))
            connection.sendall(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}).encode() + b"\n")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
