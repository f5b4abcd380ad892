"""A badly behaved node: a proxy on loopback in front of one that the test started."""

import json
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


class Drop(Exception):
    """Closes the connection with no answer."""


class Objection(Exception):
    """Answers with a JSON-RPC error."""


@contextmanager
def proxy(url, *faults):
    """Yields the proxy's URL. A fault takes a method, its parameters and `ask`, and returns the result."""
    target = urlsplit(url)

    def answer(method, parameters, depth=0):
        if depth < len(faults):
            return faults[depth](method, parameters, lambda *call: answer(*call, depth + 1))
        connection = HTTPConnection(target.hostname, target.port)
        call = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        connection.request("POST", "/", json.dumps(call), {"Content-Type": "application/json"})
        response = json.load(connection.getresponse())
        connection.close()
        if "error" in response:
            raise Objection(response["error"]["message"])
        return response["result"]

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            try:
                outcome = {"result": answer(call["method"], call["params"])}
            except Drop:
                return
            except Objection as objection:
                outcome = {"error": {"code": -32000, "message": str(objection)}}
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"jsonrpc": "2.0", "id": call["id"], **outcome}).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def blocks_of(parameters):
    """The blocks that an `eth_getLogs` asks for."""
    return range(int(parameters[0]["fromBlock"], 16), int(parameters[0]["toBlock"], 16) + 1)


def on(wanted, change):
    """A fault that puts one method's result through `change(result, parameters)`."""

    def fault(method, parameters, ask):
        result = ask(method, parameters)
        return change(result, parameters) if method == wanted else result

    return fault


def refusing(test, refusal=Objection):
    """Refuses each `eth_getLogs` for which `test(logs, blocks)` holds."""

    def change(logs, parameters):
        if test(logs, blocks_of(parameters)):
            raise refusal("the query is too large")
        return logs

    return on("eth_getLogs", change)


def capping_ranges(most_blocks):
    return refusing(lambda _, blocks: len(blocks) > most_blocks)


def cutting_lists(most_logs):
    return on("eth_getLogs", lambda logs, _: logs[:most_logs])


def dropping(share, random):
    def fault(method, parameters, ask):
        if random.random() < share:
            raise Drop
        return ask(method, parameters)

    return fault


def keeping_states(count):
    """A node that is no archive."""

    def fault(method, parameters, ask):
        pinned = method in ("eth_call", "eth_getCode") and parameters[1] != "latest"
        if pinned and int(parameters[1], 16) <= int(ask("eth_blockNumber", []), 16) - count:
            raise Objection("missing trie node")
        return ask(method, parameters)

    return fault


def noting_ranges(asked):
    return on("eth_getLogs", lambda logs, parameters: asked.append(blocks_of(parameters)) or logs)
