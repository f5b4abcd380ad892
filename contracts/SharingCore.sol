// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {SignedMath} from "@openzeppelin/contracts/utils/math/SignedMath.sol";

import {AuctionCore} from "./AuctionCore.sol";
import {ISharingCore} from "./interfaces/ISharingCore.sol";
import {Band, BandChange, Page, Terms} from "./interfaces/Types.sol";
import {ErrorsLib} from "./libraries/ErrorsLib.sol";
import {EventsLib} from "./libraries/EventsLib.sol";
import {Attempt, Book} from "./libraries/ResultLib.sol";
import {ResultChecker} from "./ResultChecker.sol";

/// @title What the markets have in common in which a member shares energy without ever ordering
/// @dev Such a member seldom uses its key and accepts any price, so it gets a recovery address and a price limit.
abstract contract SharingCore is ISharingCore, AuctionCore {
    /// @inheritdoc ISharingCore
    uint40 public priceLimit; // Written by a market's constructor alone.
    /// @inheritdoc ISharingCore
    mapping(address member => address recovery) public recoveryOf;

    constructor(address admin, Terms memory terms_, Band memory band, address clearer, address meter)
        AuctionCore(admin, terms_, band, clearer, meter)
    {}

    /* RECOVERY */

    /// @inheritdoc ISharingCore
    function setRecovery(address recovery) external {
        require(_accounts[msg.sender].seat != 0, ErrorsLib.NotMember(msg.sender));

        recoveryOf[msg.sender] = recovery;
        emit EventsLib.RecoverySet(msg.sender, recovery);
        _countEvents(1);
    }

    /// @inheritdoc ISharingCore
    function recover(address member, uint256 tokens, address receiver) external nonReentrant {
        require(recoveryOf[member] == msg.sender, ErrorsLib.NotRecoveryAddress(msg.sender, member));
        _expireIfOverdue(); // Now, so that no event comes between this one and the withdrawal's.

        emit EventsLib.Recovered(member, msg.sender);
        _countEvents(1);
        _withdraw(member, tokens, receiver);
    }

    /* WHAT THE CORE CALLS */

    function _checkPage(Attempt storage attempt, Book memory book, Page calldata page)
        internal
        override
        returns (bytes32, uint256)
    {
        return ResultChecker.check(attempt, _accounts, book, page);
    }

    function _requireAllowed(BandChange memory change) internal view override {
        uint256 largest = Math.max(SignedMath.abs(change.band.exportPrice), SignedMath.abs(change.band.importPrice));
        require(largest <= priceLimit, ErrorsLib.BandBeyondLimit(change.fromSlot, priceLimit));
    }
}
