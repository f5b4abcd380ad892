// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Page} from "./interfaces/Types.sol";
import {Account} from "./libraries/AccountLib.sol";
import {Attempt, Book, ResultLib} from "./libraries/ResultLib.sol";

/// @title `ResultLib`, deployed by itself
/// @dev `SharingCore` links to it to stay within the code size limit. It has no state and cannot be replaced.
library ResultChecker {
    function check(
        Attempt storage attempt,
        mapping(address => Account) storage accounts,
        Book calldata book,
        Page calldata page
    ) external returns (bytes32 earlier, uint256 deficit) {
        return ResultLib.check(attempt, accounts, book, page);
    }
}
