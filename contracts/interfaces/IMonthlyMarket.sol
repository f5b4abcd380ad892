// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {ISharingCore} from "./ISharingCore.sol";
import {BandChange, Booking, Close, CloseTerms, Entry, Proposal} from "./Types.sol";

/// @title A market whose readings stay off the chain, and which settles them in one amount a member a month
/// @notice The contract does not compute the amounts. It checks that they balance, and waits out a notice before it
/// moves money. Each member checks its own amount against the digest.
/// @dev A meter is trusted with the amounts. A false one can cost a member its collateral for the span, and whatever
/// it leaves free at the end of the notice or is credited later. Liveness assumes that a transaction may use
/// 16,777,216 gas, and that the reserve's holder advances what debtors cannot pay.
interface IMonthlyMarket is ISharingCore {
    /// @notice Proposes a close, or replaces the proposal, and starts the notice. Anyone may send it.
    /// @dev A meter that is not dismissed must have signed it as `Close(nonce, fromSlot, endSlot, digest, entries)`.
    /// It lists every seat, past members' too, so no trader can be left out.
    function propose(Proposal calldata proposal, bytes32 r, bytes32 vs) external;

    /// @notice Withdraws the proposal, unless it is partly applied.
    /// @dev Admin only.
    function cancel(uint32 nonce) external;

    /// @notice Lets this one proposal take up to `amount` from the reserve, for debts and for the reserve's own entry.
    /// @dev The reserve only.
    function allowAdvance(uint32 nonce, uint96 amount) external;

    /// @notice Applies the proposal, or the next page of it. Anyone may call it from the end of the notice, until the
    /// proposal lapses 30 days later. Once a first page is applied, it can neither lapse nor be cancelled or replaced.
    /// @dev The contract sets a page's size, so nobody can split a close that fits one page.
    /// @param entries All of the proposal's entries, which are in its `CloseProposed` event.
    function applyClose(Entry[] calldata entries) external;

    /// @notice Pays as much of the account's debt as its balance allows. Anyone may call it.
    function collectDebt(address account) external;

    /// @notice Gives up `amount` of the account's debt.
    /// @dev The reserve only.
    function forgive(address account, uint256 amount) external;

    /// @notice Books payments that arrived by bank. Each pays off its member's debt, and any excess goes from the
    /// reserve to the member's balance.
    /// @dev The reserve only.
    function book(Booking[] calldata bookings) external;

    /// @notice Frees the member's collateral for these slots, once the deadline for all of their readings has
    /// passed and their trades are settled. Anyone may call it. A later close still charges for the slots.
    /// @dev Collateral is kept by UTC day. A day's is freed, here or by a close, with the day's last trade.
    function release(address member, uint40 fromSlot, uint40 endSlot) external;

    /// @notice Announces prices late, for slots whose commits have opened. Each holds until the next or `endSlot`.
    /// @dev Admin only. It changes no stored band: closes read it from the event, and pass over slots with trades.
    function amendBands(uint40 endSlot, BandChange[] calldata changes) external;

    /// @notice The fixed terms that concern closes.
    function closeTerms() external view returns (CloseTerms memory);

    /// @notice How far the closes have come, and the latest proposal.
    function latestClose() external view returns (Close memory);

    /// @notice Whether a booking with this id was made.
    function isBooked(bytes32 id) external view returns (bool);
}
