"""The gas that a run spent, set-up and deposits left out."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Gas:
    """`clear` includes settlement. `per_order` covers commit to settlement, and so leaves out `deliver`."""

    commit: int = 0
    reveal: int = 0
    clear: int = 0
    deliver: int = 0
    orders: int = 0
    largest_transaction: int = 0

    @property
    def per_order(self) -> int:
        return (self.commit + self.reveal + self.clear) // max(self.orders, 1)

    def __add__(self, other: "Gas") -> "Gas":
        commit, reveal, clear, deliver, orders, _ = map(sum, zip(astuple(self), astuple(other), strict=True))
        return Gas(
            commit, reveal, clear, deliver, orders, max(self.largest_transaction, other.largest_transaction)
        )

    def as_json(self) -> dict[str, int]:
        keys = ("commit", "reveal", "clear", "deliver", "per_order", "largest_transaction")
        return {key: getattr(self, key) for key in keys}
