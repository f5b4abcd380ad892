// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Timing} from "../interfaces/Types.sol";
import {MAX_READING_SECONDS, MAX_ROUNDS, MAX_SLOT_SECONDS} from "./Constants.sol";
import {ErrorsLib} from "./ErrorsLib.sol";

/// @title When each window opens and closes
/// @dev A window includes its first second and not its last. No two auctions overlap.
library TimingLib {
    function validate(Timing storage timing) internal view {
        require(timing.rounds != 0 && timing.rounds <= MAX_ROUNDS, ErrorsLib.InvalidTiming());
        require(timing.commitSeconds != 0 && timing.revealSeconds != 0, ErrorsLib.InvalidTiming());
        require(uint256(timing.commitSeconds) + timing.revealSeconds < roundSeconds(timing), ErrorsLib.InvalidTiming());
        require(timing.slotSeconds <= MAX_SLOT_SECONDS, ErrorsLib.InvalidTiming());
        require(timing.readingSeconds != 0 && timing.readingSeconds <= MAX_READING_SECONDS, ErrorsLib.InvalidTiming());
    }

    function slotOf(Timing storage timing, uint48 auction) internal view returns (uint40) {
        return uint40(auction / timing.rounds);
    }

    /// @dev The four instants that bound an auction's commit, reveal and clearing windows.
    function windows(Timing storage timing, uint48 auction)
        internal
        view
        returns (uint256 commitOpens, uint256 revealOpens, uint256 clearOpens, uint256 closes)
    {
        // The slot is not narrowed here, so an auction number too large for `slotOf` never has an open window.
        uint256 slot = auction / timing.rounds;
        uint256 round = auction % timing.rounds;
        unchecked {
            // At most 48 + 32 bits.
            commitOpens = (slot == 0 ? 0 : slot - 1) * timing.slotSeconds + round * roundSeconds(timing);
            revealOpens = commitOpens + timing.commitSeconds;
            clearOpens = revealOpens + timing.revealSeconds;
            closes = commitOpens + roundSeconds(timing);
        }
    }

    function readingWindow(Timing storage timing, uint40 slot) internal view returns (uint256 opens, uint256 closes) {
        opens = (uint256(slot) + 1) * timing.slotSeconds;
        closes = opens + timing.readingSeconds;
    }

    /// @dev The slot after the present one is being auctioned now.
    function firstUnopenedSlot(Timing storage timing) internal view returns (uint40) {
        return uint40(block.timestamp / timing.slotSeconds + 2);
    }

    function requireWithin(uint256 opens, uint256 closes) internal view {
        requireFrom(opens);
        require(block.timestamp < closes, ErrorsLib.TooLate(closes));
    }

    function requireFrom(uint256 opens) internal view {
        require(block.timestamp >= opens, ErrorsLib.TooEarly(opens));
    }

    function roundSeconds(Timing storage timing) private view returns (uint256) {
        return timing.slotSeconds / timing.rounds;
    }
}
