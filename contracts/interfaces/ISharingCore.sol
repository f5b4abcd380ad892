// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {IAuctionCore} from "./IAuctionCore.sol";

/// @title What the markets have in common in which a member shares energy without ever ordering
interface ISharingCore is IAuctionCore {
    /// @notice Names the address that may withdraw the caller's free balance, or with zero names none.
    /// @dev For past and present members. The address has that power at once, so choose it like a second key.
    function setRecovery(address recovery) external;

    /// @notice Does what `withdraw` would do for `member`. Only its recovery address may call it.
    function recover(address member, uint256 tokens, address receiver) external;

    /// @notice The furthest from zero that a band's price can ever be. A member who never orders accepts whatever
    /// price energy is shared at, so this is what bounds the admin's power over it.
    function priceLimit() external view returns (uint40);

    /// @notice The member's recovery address, or zero.
    function recoveryOf(address member) external view returns (address);
}
