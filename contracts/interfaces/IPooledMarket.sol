// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {ISharingCore} from "./ISharingCore.sol";
import {Line, PoolView, Readings, SeatView} from "./Types.sol";

/// @title A market in which the members' missed forecasts cancel each other after delivery
/// @notice Each slot has one pool. Its readings enter page by page, and no balance changes until the last page is
/// in. From then on nothing can stop the charges, which add up to zero.
/// @dev The meter is trusted with more here than in `PeerwattMarket`: a false reading can cost a member its free
/// balance, whether or not it traded.
interface IPooledMarket is ISharingCore {
    /// @notice Enters one page into the slot's pool, and locks what each member's charge can come to. The last
    /// page also charges its own lines. Anyone may send a page, from the slot's end on.
    /// @dev Before the deadline a meter must have signed it as `PoolReadings(slot, afterSeat, last, members,
    /// meteredWh)`. From the deadline on it needs no signature, and may hold no reading. A page must list every
    /// trader that it passes, so whatever is accepted can be completed. Only a member of that slot or a trader
    /// can have a reading, but any seat may be listed without one, which keeps each page's work bounded.
    function postReadings(uint40 slot, Readings calldata page, bytes32 r, bytes32 vs) external;

    /// @notice Charges the last uncharged lines of a complete pool. Anyone may call it, at any time, with as few
    /// lines as they like; the lines are in the pool's `PoolPage` events.
    /// @param earlier The digest of the lines before these. From zero, each line makes it
    /// `keccak256(abi.encode(digest, line))`.
    function chargePool(uint40 slot, bytes32 earlier, Line[] calldata lines) external;

    /// @notice How far the slot's pool has come.
    function poolOf(uint40 slot) external view returns (PoolView memory);

    /// @notice The standing in `slot` of up to `count` seats after `afterSeat`. It is final once the slot has ended
    /// and its auctions are settled.
    function seatsOf(uint40 slot, uint32 afterSeat, uint32 count) external view returns (SeatView[] memory);
}
