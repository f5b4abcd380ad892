// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";

import {Step} from "../interfaces/Types.sol";
import {RATE_PER_PRICE} from "./Constants.sol";

/// @title One step of a bid curve, and its place in the book
library StepLib {
    uint256 internal constant SELL = 1;
    uint256 internal constant WHOLE = 2;

    uint256 private constant PRICE_SHIFT = 208;

    function flags(Step step) internal pure returns (uint256) {
        return uint8(Step.unwrap(step));
    }

    function sells(Step step) internal pure returns (bool) {
        return Step.unwrap(step) & SELL != 0;
    }

    function isWhole(Step step) internal pure returns (bool) {
        return Step.unwrap(step) & WHOLE != 0;
    }

    function wh(Step step) internal pure returns (uint256) {
        return uint32(Step.unwrap(step) >> 8);
    }

    /// @dev The limit price, as a rate.
    function limit(Step step) internal pure returns (int256) {
        return toRate(price(step));
    }

    function price(Step step) internal pure returns (int40) {
        return int40(uint40(Step.unwrap(step) >> 40));
    }

    function toRate(int40 price_) internal pure returns (int256) {
        unchecked {
            return price_ * RATE_PER_PRICE; // At most 70 bits.
        }
    }

    /// @dev On each side the lower rank trades first: by price, then by the member's ticket in the draw (its
    /// first 200 bits), then by the step's index. No two steps share a rank, and no rank is zero.
    function rank(Step step, uint8 index, uint32 seat, bytes32 draw) internal pure returns (uint256) {
        unchecked {
            int256 worse = sells(step) ? int256(price(step)) : -int256(price(step));
            uint256 ticket = uint256(Hashes.efficientKeccak256(draw, bytes32(uint256(seat)))) >> 56;
            return (uint256(worse + 2 ** 40) << PRICE_SHIFT) | (ticket << 8) | index;
        }
    }

    function samePrice(uint256 rankA, uint256 rankB) internal pure returns (bool) {
        return rankA >> PRICE_SHIFT == rankB >> PRICE_SHIFT;
    }
}
