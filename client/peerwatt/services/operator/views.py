"""What the HTTP API answers. Money and prices are exact decimal strings, and times are Unix times."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from peerwatt.chain.closes import PostedClose, Stage
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.market.indices import average_rate, volume_wh
from peerwatt.market.monthly import currency_places
from peerwatt.market.orders import Band
from peerwatt.market.pool import Line, allocate
from peerwatt.market.units import RATE_PER_PRICE, format_money, format_price, format_rate
from peerwatt.outputs.exports import brief_trade
from peerwatt.services.auctions import AuctionResult
from peerwatt.services.troubles import Kind, Trouble

SHOWN_TRADES = 20
SHOWN_POOLS = 48
SHOWN_CLOSES = 24


class Problem(BaseModel):
    """Why a request was not served."""

    error: str = Field(description="A fixed word for programs, such as not_member.")
    detail: str = Field(description="The cause, for people.")


class Stored(BaseModel):
    """The message is on the relay's disk. That is not yet on the chain."""

    stored: Literal[True] = True


class TradeView(BaseModel):
    """One trade. The seller's price is before the fee."""

    buyer: str
    seller: str
    wh: int
    buyer_price: str
    seller_price: str


class AuctionView(BaseModel):
    """An auction that has ended."""

    auction: int
    slot_start: int
    round: int
    status: str = Field(description="settled or expired")
    orders: int
    volume_wh: int
    average_price: str | None
    export_price: str
    import_price: str
    trade_count: int
    trades: list[TradeView] = Field(description=f"The first {SHOWN_TRADES}, in matching order.")


class PoolView(BaseModel):
    """A slot whose readings have been shared out. Readings count as far as their members could pay."""

    slot_start: int
    readings: int
    missing_readings: int = Field(description="Members and traders who were closed without a reading.")
    imported_wh: int
    exported_wh: int
    shared_wh: int = Field(description="What exporting members supplied to importing ones.")
    price: str = Field(description="The middle of the band, at which one member's miss cancels another's.")


class CloseView(BaseModel):
    """A monthly market's close as the chain has it, for one member or for all who pay."""

    number: int = Field(description="Its proposal's nonce.")
    start: int
    end: int
    status: str = Field(description="proposed, lapsed, applying or applied")
    notice_ends: int
    amount: str = Field(description="What is to be paid. A member's credit is negative.")
    debt: str = Field(description="The part of it that was left as debt when it was applied.")


class MarketView(BaseModel):
    """The market as of its latest block."""

    chain_id: int
    market: str
    mechanism: str
    members: int
    paused: bool
    block: int
    time: int
    auction: int
    slot_start: int
    round: int
    rounds: int
    phase: Literal["commit", "reveal", "clear"]
    phase_ends: int
    commits: int
    reveals: int
    export_price: str
    import_price: str
    recent: list[AuctionView] = Field(description="Newest first.")
    settlement: str = Field(description="retail, pool or monthly")
    pools: list[PoolView] = Field(description=f"The latest {SHOWN_POOLS} that are closed, newest first.")
    waiting_slots: int = Field(description="Slots that have ended, and wait for readings.")
    closes: list[CloseView] = Field(description=f"The latest {SHOWN_CLOSES}, newest first.")
    community: str | None = Field(description="The community's name, if the operator runs in its folder.")
    currency: str | None
    currency_places: int = Field(description="The decimal places to which money is rounded.")
    names: dict[str, str] = Field(description="Members' names by address. Empty unless they are turned on.")


class StatementView(BaseModel):
    """A member's statement since the market opened, from an audit of the whole history."""

    block: int = Field(description="The last block that the audit read.")
    audit_ok: bool
    statement: dict[str, str | int] = Field(description="The columns of an audit's statements.csv.")
    months: list[dict[str, object]] = Field(
        description="Last month and this one, as in `statement --json`, with bought_wh and sold_wh. "
        "A monthly market has none, since its readings are private."
    )
    closes: list[CloseView] = Field(description="The member's part in the latest closes, newest first.")


class TroubleView(BaseModel):
    """Something that the community should put right."""

    kind: Kind
    text: str
    members: list[str] = Field(description="Addresses, or names if they are turned on.")


class Health(BaseModel):
    """Whether the operator can do its work, and what troubles the community."""

    ok: bool = Field(description="Whether there are no problems. Troubles do not count.")
    problems: list[str] = Field(description="Why the operator cannot do its work.")
    troubles: list[TroubleView] = Field(description="The most urgent first.")


class Overview(NamedTuple):
    """What the operator knows of readings and balances. Members are addresses."""

    troubles: Sequence[Trouble] = ()
    pools: Sequence[PoolView] = ()
    waiting_slots: int = 0
    closes: Sequence[CloseView] = ()


class Caption(NamedTuple):
    """What the public may see of the community's folder."""

    community: str | None = None
    currency: str | None = None
    names: Mapping[str, str] = {}


def summarise(market: Market, auction: int, status: str, outcome: AuctionResult) -> AuctionView:
    slot, round = divmod(auction, market.timing.rounds)
    band, rate = market.band(slot), average_rate(outcome.trades)
    return AuctionView(
        auction=auction,
        slot_start=slot * market.timing.slot_seconds,
        round=round,
        status=status,
        orders=len(outcome.openings),
        volume_wh=volume_wh(outcome.trades),
        average_price=None if rate is None else format_rate(rate),
        export_price=format_price(band.export_price),
        import_price=format_price(band.import_price),
        trade_count=len(outcome.trades),
        trades=[TradeView.model_validate(brief_trade(trade)) for trade in outcome.trades[:SHOWN_TRADES]],
    )


def summarise_pool(slot_start: int, band: Band, lines: Sequence[Line], members: int) -> PoolView:
    readings = sum(line.reading_wh is not None for line in lines)
    return PoolView(
        slot_start=slot_start,
        readings=readings,
        missing_readings=members - readings,
        imported_wh=sum(max(line.counted_wh, 0) for line in lines),
        exported_wh=sum(max(-line.counted_wh, 0) for line in lines),
        shared_wh=sum(max(share.shared_wh, 0) for share in allocate(lines, band)),
        price=format_rate((band.export_price + band.import_price) * RATE_PER_PRICE // 2),
    )


def summarise_closes(
    market: Market, posted: Sequence[PostedClose], stage: Stage
) -> dict[str | None, list[CloseView]]:
    """The closes that were not withdrawn, for each member, and under None for all who pay.

    `stage` is that of the last proposal.
    """
    seconds, views = market.timing.slot_seconds, dict[str | None, list[CloseView]]({None: []})
    standing = [close for close in reversed(posted) if not close.is_withdrawn]
    for close in standing[:SHOWN_CLOSES]:
        proposal, services = close.proposal, (market.terms.grid, market.terms.reserve)
        amounts = {account: amount for account, amount in proposal.entries if account not in services}
        total = None, sum(max(amount, 0) for amount in amounts.values()), close.debts.total()
        for member, amount, debt in (total, *((one, amounts[one], close.debts[one]) for one in amounts)):
            view = CloseView(
                number=proposal.nonce,
                start=proposal.from_slot * seconds,
                end=proposal.end_slot * seconds,
                status="lapsed" if (close.status, stage) == ("proposed", "lapsed") else close.status,
                notice_ends=close.proposed_at + market.close_terms.notice_seconds,
                amount=format_money(amount),
                debt=format_money(debt),
            )
            views.setdefault(member, []).append(view)
    return views


def describe(
    market: Market, head: Block, recent: list[AuctionView], overview: Overview, caption: Caption
) -> MarketView:
    timing = market.timing
    auction = timing.auction_at(head.time)
    slot, round = divmod(auction, timing.rounds)
    windows, state, band = timing.windows(auction), market.auction(auction, head.number), market.band(slot)
    phase: Literal["commit", "reveal", "clear"] = "clear"
    ends = windows.closes
    if head.time < windows.reveal_opens:
        phase, ends = "commit", windows.reveal_opens
    elif head.time < windows.clear_opens:
        phase, ends = "reveal", windows.clear_opens
    return MarketView(
        chain_id=market.domain.chain_id,
        market=market.address,
        mechanism=market.terms.mechanism,
        members=market.contract.view("memberCount"),
        paused=market.contract.view("paused"),
        block=head.number,
        time=head.time,
        auction=auction,
        slot_start=slot * timing.slot_seconds,
        round=round,
        rounds=timing.rounds,
        phase=phase,
        phase_ends=ends,
        commits=state.commits,
        reveals=state.reveals,
        export_price=format_price(band.export_price),
        import_price=format_price(band.import_price),
        recent=recent,
        settlement=market.terms.settlement,
        pools=list(overview.pools),
        waiting_slots=overview.waiting_slots,
        closes=list(overview.closes),
        community=caption.community,
        currency=caption.currency,
        currency_places=currency_places(caption.currency or ""),
        names=dict(caption.names),
    )
