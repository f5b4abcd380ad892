// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

// Units. Energy is whole Wh. A `price` is a limit price in signed millionths of the currency per kWh. An
// `amount` is money in 1e-18 of the currency. A `rate` is a trade's price as an amount per Wh.

/// @dev From the high bits down: price (int40), Wh (uint32), flags (uint8: 1 sells, 2 is whole-only).
type Step is uint80;

/// @dev A member as it entered a slot's pool. From the high bits down: its address, then three int32 in Wh: its
/// reading, the reading as far as it can pay for it, and its net purchase.
type Line is uint256;

/// @dev One account in a close. From the high bits down: its address, and the amount that it pays (int96), which is
/// negative for a credit.
type Entry is uint256;

/// @dev The outcomes that the contract can prove. `Other` is any mechanism that it only bounds.
enum Rule {
    Other,
    Midpoint,
    McAfee,
    TradeReduction,
    Vcg,
    Average,
    Uniform,
    PayAsBid
}

enum Role {
    Clearer,
    Meter
}

/// @dev An auction is `None` until its first commitment, and `Accepted` while a result is partly applied.
enum Status {
    None,
    Open,
    Accepted,
    Settled,
    Expired
}

/// @dev A pool is `Reading` between its first page and its last, and then `Charging` until every line is charged.
enum PoolStatus {
    None,
    Reading,
    Charging,
    Closed
}

/// @dev A close is `Applying` from its first page until its last. A proposal that has lapsed stays `Proposed`.
enum CloseStatus {
    None,
    Proposed,
    Applying
}

enum OrderState {
    None,
    Sealed,
    Revealed
}

/// @dev Why one entry of a batch was passed over.
enum Rejection {
    None,
    BadSignature,
    NotMember,
    AlreadyCommitted,
    BondUnfunded,
    NotCommitted,
    AlreadyRevealed,
    WrongOpening,
    StepCount,
    BadStep,
    OutsideBand,
    SelfCrossing,
    OverLimit,
    OrderUnfunded
}

/// @dev Slot `s` begins at Unix time `s * slotSeconds`. Its auctions share the slot before in equal parts, and
/// each is a commit window, a reveal window, and what is left for clearing.
struct Timing {
    uint32 slotSeconds;
    uint8 rounds;
    uint32 commitSeconds;
    uint32 revealSeconds;
    uint32 readingSeconds; // How long after a slot's end its readings are taken.
}

/// @dev What a market keeps for life. None of the three service accounts can be a member.
struct Terms {
    address token;
    address grid; // Receives the grid fee.
    address retailer; // Takes the other side of delivery charges. Zero marks a pooled market, `MONTHLY` a monthly.
    address sponsor; // Its deposit pays VCG's deficit.
    uint96 bond;
    uint16 feeBps;
    Rule rule;
    bool wholeSteps; // Allows whole-only steps, which makes any rule bounded.
    bool metered; // Locks collateral and settles trades against readings.
    Timing timing;
    string mechanism; // The name under which an audit recomputes results.
}

struct Band {
    int40 exportPrice;
    int40 importPrice;
}

struct BandChange {
    uint40 fromSlot;
    Band band;
}

/// @dev The limits are the most Wh that one order may bid for and offer.
struct Admission {
    address member;
    uint32 buyLimitWh;
    uint32 sellLimitWh;
}

/// @dev `r` and `vs` are the member's EIP-2098 signature of `Commit(auction, member, commitment)`.
struct SignedCommitment {
    address member;
    bytes32 commitment;
    bytes32 r;
    bytes32 vs;
}

struct Opening {
    address member;
    bytes32 salt;
    Step[] steps;
}

/// @dev The seller's rate is before the fee.
struct Trade {
    address buyer;
    uint8 buyStep;
    address seller;
    uint8 sellStep;
    uint32 wh;
    int80 buyerRate;
    int80 sellerRate;
}

/// @dev A match of the greedy walk that trade reduction gives up.
struct Cut {
    address buyer;
    uint8 buyStep;
    address seller;
    uint8 sellStep;
}

struct StepId {
    address member;
    uint8 index;
}

/// @dev Part of a result. Over all pages, a proved result lists the greedy walk as `trades` and then `cuts`, and
/// then as `rest` every step that the walk does not touch, each side in rank order. A bounded one has only trades.
struct Page {
    uint32 index;
    bool last;
    Trade[] trades;
    Cut[] cuts;
    StepId[] rest;
}

struct Auction {
    Status status;
    uint32 commits;
    uint32 reveals;
    uint40 steps;
    bytes32 draw; // The XOR of the revealed salts.
}

/// @dev An account as it stands now, with dividends, forfeits and expiry counted in.
struct AccountView {
    uint256 balance;
    uint256 free;
    uint256 collateral;
    uint256 owed; // The retailer's debt to this account. In a monthly market, this account's debt to the reserve.
    bool admitted;
    uint32 seat;
    uint32 buyLimitWh;
    uint32 sellLimitWh;
    uint48 auction; // The last three describe the account's latest order.
    OrderState state;
    bytes32 commitment;
}

/// @dev One page of a slot's net readings, imports positive. Members come in order of seats, starting after
/// `afterSeat`, where the page before ended. `NO_READING` stands for a reading that is missing.
struct Readings {
    uint32 afterSeat;
    bool last;
    address[] members;
    int32[] meteredWh;
}

/// @dev What a pool made of a line. A negative `amount` is a credit. The grid fee comes on top.
struct Charge {
    int32 sharedWh;
    int256 amount;
}

struct PoolView {
    PoolStatus status;
    uint32 lastSeat; // Of the last member that has entered.
    uint64 firstBlock; // No event of this pool is in an earlier block.
    bytes32 digest; // Of the lines that have entered and are not yet charged.
}

/// @dev A seat's standing in one slot.
struct SeatView {
    address member;
    bool wasMember;
    bool traded;
}

/// @dev What a monthly market keeps for life, beside its `Terms`.
struct CloseTerms {
    address reserve; // Advances what members cannot pay. It is a service account of its own.
    uint40 firstSlot; // Where the first close begins, which may be before the market was deployed.
    uint32 noticeSeconds;
    uint40 priceLimit;
}

/// @dev The amounts for the slots from the end of the last close to just before `endSlot`. `entries` has the grid,
/// then the reserve, and then every seat in order. `digest` commits to the books, which stay off the chain.
struct Proposal {
    uint32 nonce;
    uint40 fromSlot;
    uint40 endSlot;
    bytes32 digest;
    Entry[] entries;
}

/// @dev How far the closes have come. All after `status` describes the latest proposal.
struct Close {
    uint40 closedUntil; // Every earlier slot is in a close that is wholly applied.
    uint32 nonce; // Of the latest proposal. The first has the nonce 1.
    CloseStatus status;
    uint40 endSlot;
    uint40 noticeEnds;
    uint32 step; // Applying takes a step for each entry's debit, one for the reserve, and one for each credit.
    uint64 proposedIn; // The block of its `CloseProposed`.
    address meter;
    uint96 allowance; // The most that the reserve's holder lets it take from the reserve.
    uint128 credits; // What it pays to accounts other than the reserve.
    uint128 held; // What it has taken and not yet paid out.
    bytes32 entriesHash;
}

/// @dev A payment that the community has received outside the chain. `id` is used once, and reveals nothing.
struct Booking {
    address member;
    uint96 amount;
    bytes32 id;
}
