// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Band} from "../interfaces/Types.sol";
import {DeliveryLib} from "./DeliveryLib.sol";

/// @dev One trader's collateral for one UTC day, and its net purchase in the last slot in which it traded that day.
struct Stake {
    uint96 collateral;
    uint40 lastSlot;
    int32 positionWh;
}

/// @title A trader's collateral by day, so that a month of it is 31 words to read
library StakeLib {
    /// @dev Slots are auctioned in order, so only the last one's position can still change.
    /// @return more The change in collateral, which is negative if the trade undoes an earlier one in its slot.
    function move(Stake storage stake, uint40 slot, Band memory band, int256 boughtWh) internal returns (int256 more) {
        unchecked {
            // `MAX_WH` keeps a position within an int32, and a day's collateral is part of a balance.
            int256 before = stake.lastSlot == slot ? stake.positionWh : int256(0);
            more = int256(DeliveryLib.collateral(before + boughtWh, band) - DeliveryLib.collateral(before, band));
            (stake.collateral, stake.lastSlot, stake.positionWh) =
                (uint96(stake.collateral + uint256(more)), slot, int32(before + boughtWh));
        }
    }

    /// @dev Empties the stakes from `day` to `lastDay`, but for one that also holds a trade from `endSlot` on.
    function take(mapping(uint256 day => Stake) storage stakes, uint256 day, uint256 lastDay, uint40 endSlot)
        internal
        returns (uint256 freed)
    {
        for (; day <= lastDay; ++day) {
            Stake storage stake = stakes[day];
            if (stake.lastSlot < endSlot) {
                freed += stake.collateral;
                delete stakes[day];
            }
        }
    }
}
