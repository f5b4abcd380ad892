// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {
    Band,
    BandChange,
    Charge,
    CloseTerms,
    Entry,
    Line,
    Rejection,
    Role,
    Step,
    Terms,
    Trade
} from "../interfaces/Types.sol";

/// @title Every event of the markets
/// @notice They are enough to rebuild every order, trade and balance. Amounts are in 1e-18 of the currency.
library EventsLib {
    /// @notice The market was deployed.
    event Opened(Terms terms);

    /// @notice A member was admitted, or its limits changed.
    event Admitted(address indexed member, uint32 seat, uint32 buyLimitWh, uint32 sellLimitWh);

    /// @notice A member was removed.
    event Removed(address indexed member);

    /// @notice `account` holds `role` from `fromSlot` on.
    event Appointed(address indexed account, Role role, uint40 fromSlot);

    /// @notice `account` no longer holds `role` from `fromSlot` on.
    event Dismissed(address indexed account, Role role, uint40 fromSlot);

    /// @notice `band` replaces every band from `fromSlot` on.
    event BandSet(uint40 fromSlot, Band band);

    /// @notice New commitments were stopped or resumed.
    event PausedSet(bool paused);

    /// @notice Tokens came in.
    event Deposited(address indexed account, address payer, uint256 amount, uint256 time);

    /// @notice Tokens went out.
    event Withdrawn(address indexed account, address receiver, uint256 amount, uint256 time);

    /// @notice An order was sealed.
    event Committed(uint48 indexed auction, address indexed member, bytes32 commitment);

    /// @notice An order was opened and funded.
    event Revealed(uint48 indexed auction, address indexed member, bytes32 salt, Step[] steps);

    /// @notice An entry of a batch was passed over. Anyone can cause this for any `member`.
    event Rejected(uint48 indexed auction, address indexed member, Rejection reason);

    /// @notice A page passed its checks. It counts only if `Accepted` names this poster before its next page 0.
    event PagePosted(uint48 indexed auction, address indexed poster, uint32 index, Trade[] trades);

    /// @notice The poster's result is final, and the sponsor has paid `subsidy` for it.
    event Accepted(uint48 indexed auction, address indexed poster, bytes32 draw, uint256 subsidy);

    /// @notice The last `count` unsettled trades were applied, paying `fees` to the grid and `spread` to all.
    event TradesSettled(uint48 indexed auction, uint256 count, uint256 fees, uint256 spread);

    /// @notice The result is wholly applied. Unrevealed orders lost `forfeited` in all, and every member gained
    /// `dividend`.
    event Settled(uint48 indexed auction, uint256 forfeited, uint256 dividend);

    /// @notice The auction ended without a result.
    event Expired(uint48 indexed auction);

    // `PeerwattMarket` alone

    /// @notice A position was settled against a reading. A negative `charge` is a credit, of which the
    /// retailer still owes `unpaid`.
    event Delivered(
        uint40 indexed slot,
        address indexed member,
        address meter,
        int32 tradedWh,
        int32 meteredWh,
        int256 charge,
        uint256 unpaid
    );

    /// @notice A position was closed without a reading.
    event Released(uint40 indexed slot, address indexed member, int32 tradedWh);

    /// @notice A reading or release was passed over, because the member has no open position in the slot.
    event NoPosition(uint40 indexed slot, address indexed member);

    /// @notice The retailer paid some of its debt.
    event DebtCollected(address indexed member, uint256 amount, uint256 time);

    // `PooledMarket` alone

    /// @notice The member's latest membership covers the pools from `fromSlot` to just before `untilSlot`.
    event Tenure(address indexed member, uint40 fromSlot, uint40 untilSlot);

    /// @notice These lines entered the slot's pool. `meter` is zero after the deadline, when none has a reading.
    event PoolPage(uint40 indexed slot, address meter, bool last, Line[] lines);

    /// @notice The pool's last uncharged lines, one for each of `charges`, were charged and paid `fees` to the grid.
    event PoolCharged(uint40 indexed slot, uint256 fees, bool closed, Charge[] charges);

    // `PooledMarket` and `MonthlyMarket`

    /// @notice A member named its recovery address, or (zero) withdrew the name.
    event RecoverySet(address indexed member, address recovery);

    /// @notice The `Withdrawn` that follows was made by the member's recovery address.
    event Recovered(address indexed member, address recovery);

    // `MonthlyMarket` alone

    /// @notice The market was deployed with these terms too.
    event ClosesOpened(CloseTerms terms);

    /// @notice Later closes take these bands, each until the next or `endSlot`, for the slots that had no trade.
    event BandsAmended(uint40 endSlot, BandChange[] changes);

    /// @notice A close was proposed. It replaces any earlier proposal.
    event CloseProposed(
        uint32 indexed nonce,
        address meter,
        uint40 fromSlot,
        uint40 endSlot,
        bytes32 digest,
        uint256 time,
        Entry[] entries
    );

    /// @notice The admin cancelled the proposal.
    event CloseCancelled(uint32 indexed nonce);

    /// @notice The proposal may take up to `amount` from the reserve.
    event AdvanceAllowed(uint32 indexed nonce, uint256 amount);

    /// @notice The close is applied up to `step`. The events of these steps' debts come just before this one.
    event CloseApplied(uint32 indexed nonce, uint32 step, bool finished, uint256 time);

    /// @notice The account could not pay this much of its debit, and owes it to the reserve.
    event DebtIncurred(address indexed account, uint256 amount);

    /// @notice This much went from the account's balance to the reserve, and off its debt.
    event DebtRepaid(address indexed account, uint256 amount, uint256 time);

    /// @notice The `DebtRepaid` that follows was made by `collectDebt`, and is no part of a close.
    event CollectionBegun(address indexed account);

    /// @notice The reserve's holder gave up this much of the account's debt.
    event DebtForgiven(address indexed account, uint256 amount, uint256 time);

    /// @notice The reserve paid `amount` into the member's account. Any `DebtRepaid` out of it comes next.
    event Booked(address indexed member, bytes32 id, uint256 amount, uint256 time);

    /// @notice The member's collateral for these slots was freed without a close.
    event CollateralFreed(address indexed member, uint40 fromSlot, uint40 endSlot, uint256 amount);
}
