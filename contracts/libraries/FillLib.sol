// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Step} from "../interfaces/Types.sol";
import {ErrorsLib} from "./ErrorsLib.sol";
import {StepLib} from "./StepLib.sol";

/// @dev How much of a step one attempt has traded. A count from another attempt reads as zero, so the word is
/// reused and never has to be wiped.
struct Fill {
    uint64 attempt;
    uint32 wh;
}

/// @title Keeping a bounded result within its steps' sizes
/// @dev A bounded result may pair steps in any order, so unlike a proof it needs a count for each step.
library FillLib {
    using StepLib for Step;

    /// @return change By how much the number of partly filled whole-only steps has grown.
    function add(Fill storage fill, uint64 attempt, address member, uint8 index, Step step, uint256 wh)
        internal
        returns (int256 change)
    {
        uint256 before = fill.attempt == attempt ? fill.wh : 0;
        require(before + wh <= step.wh(), ErrorsLib.Overfilled(member, index));
        (fill.attempt, fill.wh) = (attempt, uint32(before + wh));
        if (step.isWhole()) {
            if (before == 0) ++change;
            if (before + wh == step.wh()) --change;
        }
    }

    /// @dev For a step that the current attempt has traded.
    function cutsWhole(Fill storage fill, Step step) internal view returns (bool) {
        return step.isWhole() && fill.wh != step.wh();
    }
}
