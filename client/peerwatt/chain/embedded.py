"""A chain inside this process: py-evm, behind the JSON-RPC methods that Peerwatt uses.

`FrontEnd` answers those methods. `EmbeddedChain` keeps its blocks in memory, and `chain/local.py` in a file.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from eth.exceptions import VMError
from eth.vm.forks.london import LondonVM
from eth.vm.spoof import SpoofTransaction
from eth_utils.exceptions import ValidationError

from peerwatt.chain.node import from_hex, to_hex

GENESIS_TIME = 1_767_225_600
Json = dict[str, Any]
Mined = tuple[Json, Json]
"""A transaction and its receipt, as a node serves them."""


class FrontEnd(ABC):
    """Seals each transaction at once in a block of its own, under London rules as Clique networks do."""

    def __init__(self, chain_id: int, gas_cap: int) -> None:
        self.chain_id, self._gas_cap = chain_id, gas_cap
        self._lock = threading.Lock()
        self._methods: dict[str, Callable[..., Any]] = {
            "eth_blockNumber": lambda: hex(self._header("latest").block_number),
            "eth_call": lambda call, tag: to_hex(self._call(call, tag)),
            "eth_chainId": lambda: hex(chain_id),
            "eth_getBalance": lambda who, tag: hex(self._state_at(tag).get_balance(from_hex(who))),
            "eth_getBlockByNumber": self._block,
            "eth_getCode": lambda who, tag: to_hex(self._state_at(tag).get_code(from_hex(who))),
            "eth_getLogs": self._find_logs,
            "eth_getTransactionByHash": lambda key: (self._mined_as(key) or (None, None))[0],
            "eth_getTransactionCount": lambda who, tag: hex(self._state_at(tag).get_nonce(from_hex(who))),
            "eth_getTransactionReceipt": lambda key: (self._mined_as(key) or (None, None))[1],
            "eth_maxPriorityFeePerGas": lambda: hex(0),
            "eth_sendRawTransaction": self._send_raw,
            "evm_mine": self._mine,
            "evm_setNextBlockTimestamp": self._check_next_time,
        }

    def respond(self, method: str, parameters: Sequence[Any]) -> Json:
        """Answers one JSON-RPC call."""
        if method not in self._methods:
            return {"error": {"message": f"the method {method} does not exist"}}
        try:
            with self._lock:
                return {"result": self._methods[method](*parameters)}
        except VMError as error:
            return {"error": {"message": "execution reverted", "data": _revert_data(error)}}
        except ValidationError as error:
            return {"error": {"message": str(error)}}

    @abstractmethod
    def _find_header(self, number: int | None) -> Any:
        """The header with this number or else the latest, or None if there is none."""

    @abstractmethod
    def _state(self, header: Any) -> Any:
        """The state after a block, with a base fee of zero so that an account without ether can call."""

    @abstractmethod
    def _mined_as(self, key: str) -> Mined | None: ...

    @abstractmethod
    def _mined_in(self, first_block: int, last_block: int) -> Iterable[Mined]: ...

    @abstractmethod
    def _include(self, transaction: Any) -> None: ...

    @abstractmethod
    def _mine(self) -> None: ...

    @abstractmethod
    def _set_next_time(self, time: int) -> None: ...

    def _header(self, tag: str) -> Any:
        if (header := self._find_header(_number(tag))) is None:
            raise ValidationError("header not found")
        return header

    def _state_at(self, tag: str) -> Any:
        return self._state(self._header(tag))

    def _block(self, tag: str, with_transactions: bool) -> Json | None:
        if (header := self._find_header(_number(tag))) is None:
            return None
        numbers = {
            "number": header.block_number,
            "timestamp": header.timestamp,
            "gasLimit": header.gas_limit,
            "baseFeePerGas": header.base_fee_per_gas,
        }
        block: Json = {"hash": to_hex(header.hash), "parentHash": to_hex(header.parent_hash)}
        if with_transactions:
            block["transactions"] = [sent for sent, _ in self._mined_in(*[header.block_number] * 2)]
        return block | {key: hex(value) for key, value in numbers.items()}

    def _call(self, call: Json, tag: str) -> bytes:
        return bytes(self._try(call, self._state_at(tag)).output)

    def _try(self, call: Json, state: Any) -> Any:
        """The computation of a call that succeeds. It changes `state`, and not the chain."""
        sender = from_hex(call.get("from", "00" * 20))
        unsigned = self._unsigned(call, state.get_nonce(sender), gas_price=0)
        computation = state.apply_transaction(SpoofTransaction(unsigned, from_=sender))
        computation.raise_if_error()
        return computation

    def _find_logs(self, query: Json) -> list[Json]:
        mined = self._mined_in(int(query["fromBlock"], 16), int(query["toBlock"], 16))
        address = query["address"].lower()
        return [log for _, receipt in mined for log in receipt["logs"] if log["address"] == address]

    def _unsigned(self, call: Json, nonce: int, gas_price: int) -> Any:
        fields: Json = {"to": from_hex(call.get("to", "")), "data": from_hex(call.get("data", ""))}
        return LondonVM.create_unsigned_transaction(
            nonce=nonce,
            gas_price=gas_price,
            gas=self._gas_cap,
            value=int(call.get("value", "0"), 16),
            **fields,
        )

    def _send_raw(self, raw: str) -> str:
        transaction = LondonVM.get_transaction_builder().decode(from_hex(raw))
        self._include(transaction)
        return to_hex(transaction.hash)

    def _check_next_time(self, time: str) -> None:
        if int(time, 16) <= self._header("latest").timestamp:
            raise ValidationError("the next block must be later than the last")
        self._set_next_time(int(time, 16))


class EmbeddedChain(FrontEnd):
    """A chain that lasts as long as the process, on eth-tester's backend.

    eth-tester's own front end follows the wall clock and estimates gas by running a call many times. Here
    time moves one second a block unless it is set, so a seeded run is the same every time; and every estimate
    is the cap, so a transaction that reverts is mined, with the reason in its receipt.
    """

    def __init__(self, gas_cap: int) -> None:
        from eth_tester import PyEVMBackend

        genesis = PyEVMBackend.generate_genesis_params({"timestamp": GENESIS_TIME, "difficulty": 131_072})
        backend = PyEVMBackend(genesis, vm_configuration=((0, LondonVM),))
        self._chain = backend.chain
        self._faucet = backend.account_keys[0]
        self._headers = [self._chain.get_canonical_head()]
        self._mined: list[Mined | None] = [None]
        self._numbers: dict[str, int] = {}
        self._next_time: int | None = None
        super().__init__(self._chain.chain_id, gas_cap)
        self._methods |= {
            "eth_accounts": lambda: [self._faucet.public_key.to_checksum_address()],
            "eth_estimateGas": lambda call: hex(gas_cap),
            "eth_sendTransaction": self._send_from_faucet,
            "evm_revert": self._revert,
            "evm_snapshot": lambda: hex(self._headers[-1].block_number),
        }

    def _find_header(self, number: int | None) -> Any:
        number = -1 if number is None else number
        return self._headers[number] if number < len(self._headers) else None

    def _state(self, header: Any) -> Any:
        return self._chain.get_vm(header.copy(base_fee_per_gas=0)).state

    def _mined_as(self, key: str) -> Mined | None:
        return self._mined[self._numbers.get(key, 0)]

    def _mined_in(self, first_block: int, last_block: int) -> Iterable[Mined]:
        return filter(None, self._mined[first_block : last_block + 1])

    def _send_from_faucet(self, call: Json) -> str:
        nonce = self._state_at("latest").get_nonce(self._faucet.public_key.to_canonical_address())
        unsigned = self._unsigned(call, nonce, self._chain.header.base_fee_per_gas)
        self._include(transaction := unsigned.as_signed_transaction(self._faucet))
        return to_hex(transaction.hash)

    def _include(self, transaction: Any) -> None:
        self._stamp()
        _, receipt, computation = self._chain.apply_transaction(transaction)
        self._mine()
        self._mined[-1] = describe(self._headers[-1], transaction, receipt.gas_used, computation)
        self._numbers[to_hex(transaction.hash)] = len(self._mined) - 1

    def _set_next_time(self, time: int) -> None:
        self._next_time = time

    def _stamp(self) -> None:
        parent = self._headers[-1]
        time = self._next_time or parent.timestamp + 1
        difficulty = LondonVM.compute_difficulty(parent, time)
        self._chain.header = self._chain.header.copy(timestamp=time, difficulty=difficulty)

    def _mine(self) -> None:
        self._stamp()
        self._headers.append(self._chain.mine_block().header)
        self._mined.append(None)
        self._next_time = None

    def _revert(self, snapshot: str) -> bool:
        number = int(snapshot, 16)
        del self._headers[number + 1 :], self._mined[number + 1 :]
        self._numbers = {key: block for key, block in self._numbers.items() if block <= number}
        self._chain.header = self._chain.create_header_from_parent(self._headers[-1])
        self._next_time = None
        return True


def describe(header: Any, transaction: Any, gas_used: int, computation: Any) -> Mined:
    """The only transaction of a block, and what came of it."""
    key = to_hex(transaction.hash)
    place = {
        "transactionHash": key,
        "blockNumber": hex(header.block_number),
        "blockHash": to_hex(header.hash),
    }
    logs = [
        place
        | {"address": to_hex(address), "logIndex": hex(index), "data": to_hex(data)}
        | {"topics": [to_hex(topic.to_bytes(32)) for topic in topics]}
        for index, (address, topics, data) in enumerate(computation.get_log_entries())
    ]
    outcome = {
        "status": hex(computation.is_success),
        "gasUsed": hex(gas_used),
        "logs": logs,
        "contractAddress": None if transaction.to else to_hex(computation.msg.storage_address),
        "revertReason": _revert_data(computation.error) if computation.is_error else None,
    }
    to = to_hex(transaction.to) if transaction.to else None
    sent = {"hash": key, "from": to_hex(transaction.sender), "to": to, "input": to_hex(transaction.data)}
    sent |= {name: hex(getattr(transaction, name)) for name in ("nonce", "value", "gas")}
    return place | sent, place | outcome


def _number(tag: str) -> int | None:
    return None if tag in ("latest", "pending") else int(tag, 16)


def _revert_data(error: Exception) -> str:
    return to_hex(error.args[0] if error.args and isinstance(error.args[0], bytes) else b"")
