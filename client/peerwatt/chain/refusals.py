"""The contracts' errors in plain words."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from peerwatt.chain.addresses import ZERO_ADDRESS, checksummed
from peerwatt.chain.builds import market_build, monthly_build, pooled_build, token_build
from peerwatt.chain.node import Reverted
from peerwatt.chain.rpc_errors import ERROR_STRING
from peerwatt.chain.structs import rejection_of
from peerwatt.errors import Refused
from peerwatt.market.units import format_money, format_price

WORDS = {
    "AdvanceNotAllowed": "the close needs {advance} from the reserve, whose holder has not allowed that much",
    "AlreadyAppointed": "{account} holds or has held this role; an address gets a role once",
    "AlreadyBooked": "this payment is already booked",
    "AuctionNotOpen": "auction {auction} has no orders, or is already cleared or expired",
    "BandBeyondLimit": "a price of slot {slot} is beyond this market's limit of {priceLimit} per kWh",
    "BetterOrderSkipped": "step {step} of {member} has a better price than one that the result puts first",
    "BidBelowAsk": "the bid of {buyer} is below the ask of {seller}",
    "BondTooHigh": "the bond is more than a market can hold",
    "BuyerAboveBid": "{buyer} would pay more than it bid in step {step}",
    "CloseUnfinished": "a close is partly applied, and must be finished first; anyone can do that",
    "CommitRejected": "{reason}",
    "EmptyPage": "a page of readings lists nobody, and is not the last",
    "EmptyTrade": "the trade from {seller} to {buyer} has no energy",
    "FeeTooHigh": "the fee is above 10,000 basis points",
    "InexactTransfer": "the token delivered {received} of {sent} units; a market needs a plain ERC-20",
    "InsufficientFunds": "only {free} is free to withdraw",
    "InvalidTiming": "the windows do not fit the slot",
    "InvertedBand": "the export price is above the import price in slot {slot}",
    "LengthMismatch": "there are not as many readings as members",
    "LimitTooHigh": "a limit of {member} is above 100,000,000 Wh",
    "MarginalTradeKept": "the rule leaves out the last bid ({buyer}) and ask ({seller}), yet one trades",
    "MarketFull": "the market holds as much as it can count",
    "MemberLeftOut": "the close leaves out the member in seat {seat}",
    "MemberRepeated": "{member} is listed twice, or out of the order of seats",
    "MoneyCreated": "the trade from {seller} to {buyer} pays out more than it takes in",
    "MoneySkimmed": "the trade from {seller} to {buyer} takes in more than it pays out",
    "NoProposal": "no close is proposed",
    "NoSuchDebt": "the amount is zero, or more than {account} owes",
    "NotAppointed": "{account} does not hold the role that this needs",
    "NotInPool": "{account} was neither a member nor a trader in that slot",
    "NotMember": "{account} is not a member",
    "NotMonthlyTerms": "a monthly market is metered and has no retailer",
    "NotPoolTerms": "a pooled market is metered and has no retailer",
    "NotRecoveryAddress": "{account} is not the recovery address of {member}",
    "NotReserve": "{account} does not hold the reserve",
    "NotSignedByMeter": "the readings are not signed by a meter of that slot, or the close by a present one",
    "NotTheAcceptedTrades": "these are not the last unsettled trades of the accepted result",
    "NotThePoolsLines": "these are not the last uncharged readings and trades of the pool",
    "NotTheProposedEntries": "these are not the amounts of the proposed close",
    "NothingRevealed": "no order was revealed in auction {auction}, so it can only expire",
    "NothingToCharge": "slot {slot} has no complete pool that is still to be charged",
    "NothingToCollect": "{member} has no debt open, or the debtor has nothing to pay with",
    "NothingToRelease": "{member} has no collateral for those slots",
    "NothingToSettle": "auction {auction} has no accepted result that is still to be settled",
    "OrderLeftOut": "the result accounts for {listed} of the {revealed} revealed steps",
    "OrderRepeated": "the result lists step {step} of {member} twice",
    "Overfilled": "step {step} of {member} would trade more than its size",
    "PageOutOfOrder": "the next page of this result is page {expected}",
    "Paused": "the admin has paused new orders",
    "PoolClosed": "the pool of slot {slot} has had its last page of readings",
    "ProofOutOfOrder": "a result lists its trades, then its cut matches, then the other steps",
    "ReadingsOutOfOrder": "the next page of this slot's readings starts after seat {afterSeat}",
    "ReceiverIsMarket": "tokens withdrawn to the market's own address would be lost",
    "ReserveShort": "this needs {advance} from the reserve, which holds less",
    "SellerBelowAsk": "{seller} would get less than it asked in step {step}",
    "ServiceAccount": "{account} is one of the market's own accounts, so it cannot be a member",
    "ServiceAccountsLeftOut": "a close lists the grid and then the reserve before the members",
    "SettlementPending": "the result of auction {auction} must be settled first; anyone can do that",
    "SignerDismissed": "the proposal has lapsed, because its signer {meter} was dismissed",
    "SlotAlreadyOpen": "commits for slot {slot} have opened, so its band is fixed",
    "SubsidyShort": "the result needs a subsidy of {needed}, and the sponsor's account holds less",
    "TooEarly": "the window opens at {opens}",
    "TooLate": "the window closed at {closed}",
    "TooManyDecimals": "the token has more than 18 decimals",
    "TradeLeftOut": "{buyer} and {seller} could trade more than the result lets them",
    "TraderLeftOut": "{trader} traded in that slot, and is left out of its pool",
    "Unbalanced": "the amounts of the close add up to {amount}, and not to zero",
    "UnexpectedProof": "a bounded result lists trades only",
    "UnknownOrder": "{member} revealed no step {step} in this auction",
    "WholeStepCut": "step {step} of {member} is whole-only, and the result fills a part of it",
    "WrongNonce": "the market expects proposal number {expected}",
    "WrongPrice": "the price between {buyer} and {seller} is not the one that the rule gives",
    "WrongSide": "step {step} of {member} is on the other side of the book",
    "WrongSpan": "the next close begins with slot {fromSlot}, and covers from one slot to 366 days",
    "WrongTie": "the draw puts step {step} of {member} before another at the same price",
    "ZeroAddress": "the zero address cannot be used here",
    "ZeroAmount": "the amount is zero",
    # Raised by OpenZeppelin's code.
    "ERC20InsufficientAllowance": "the market may take {allowance} token units, not {needed}",
    "ERC20InsufficientBalance": "{sender} holds {balance} token units, and needs {needed}",
    "OwnableInvalidOwner": "{owner} cannot be the admin",
    "OwnableUnauthorizedAccount": "{account} is not the admin",
    "ReentrancyGuardReentrantCall": "the token called back into the market during a transfer",
    "SafeERC20FailedOperation": "the token {token} refused the transfer",
}


def explain(data: bytes, names: Mapping[str, str]) -> Refused:
    """The refusal that the revert `data` stands for. `names` gives addresses their members' names."""
    builds = market_build, monthly_build, pooled_build, token_build
    decoded = next(filter(None, (build().decode_error(data) for build in builds)), None)
    if decoded is None:
        if data[:4] == ERROR_STRING:
            return Refused("Reverted", repr(data[68:368].rstrip(b"\0").decode(errors="replace")))
        return Refused("Reverted", f"the call failed with 0x{data[:68].hex()}" if data else "the call failed")
    rule, arguments = decoded
    shown = {key: _show(rule, key, value, names) for key, value in arguments.items()}
    return Refused(rule, WORDS[rule].format(**shown) if rule in WORDS else "the token refused the call")


@contextmanager
def explained(names: Mapping[str, str] | None = None) -> Iterator[None]:
    """Turns a revert inside the block into a `Refused`."""
    try:
        yield
    except Reverted as revert:
        raise explain(revert.data, names or {}) from None


def _show(rule: str, key: str, value: Any, names: Mapping[str, str]) -> object:
    if isinstance(value, str):
        return "some member" if value == ZERO_ADDRESS else names.get(checksummed(value), checksummed(value))
    if key == "priceLimit":
        return format_price(value)
    if key == "reason":
        return rejection_of(value)
    if key in ("free", "advance") or rule in ("SubsidyShort", "Unbalanced"):
        return format_money(value)
    if key in ("opens", "closed") and value < 2**37:
        return datetime.fromtimestamp(value, UTC).isoformat()
    return value
