// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Rejection} from "../interfaces/Types.sol";

/// @title Every reason for which the market reverts
library ErrorsLib {
    // Deployment

    error InvalidTiming();
    error FeeTooHigh();
    error BondTooHigh();
    error TooManyDecimals();
    error NotPoolTerms();

    // Administration

    error ZeroAddress();
    error ServiceAccount(address account);
    error LimitTooHigh(address member);
    error NotMember(address account);
    error AlreadyAppointed(address account);
    error NotAppointed(address account);
    error InvertedBand(uint40 slot);
    error BandBeyondLimit(uint40 slot, uint40 priceLimit);
    error SlotAlreadyOpen(uint40 slot);

    // Funds

    error ZeroAmount();
    error InexactTransfer(uint256 sent, uint256 received);
    error MarketFull();
    error ReceiverIsMarket();
    error InsufficientFunds(uint256 free);
    error NothingToCollect(address member);
    error NotRecoveryAddress(address account, address member);

    // An auction's life

    error Paused();
    error TooEarly(uint256 opens);
    error TooLate(uint256 closed);
    error CommitRejected(Rejection reason);
    error AuctionNotOpen(uint48 auction);
    error NothingRevealed(uint48 auction);
    error SettlementPending(uint48 auction);
    error NothingToSettle(uint48 auction);
    error NotTheAcceptedTrades();

    // Any result

    error PageOutOfOrder(uint256 expected);
    error UnknownOrder(address member, uint8 step);
    error WrongSide(address member, uint8 step);
    error EmptyTrade(address buyer, address seller);
    error BuyerAboveBid(address buyer, uint8 step);
    error SellerBelowAsk(address seller, uint8 step);
    error BidBelowAsk(address buyer, address seller);
    error MoneyCreated(address buyer, address seller);
    error MoneySkimmed(address buyer, address seller);
    error Overfilled(address member, uint8 step);
    error SubsidyShort(uint256 needed);

    // A bounded result

    error UnexpectedProof();
    /// @dev Names the zero address if the step last traded on an earlier page.
    error WholeStepCut(address member, uint8 step);

    // A proved result

    error ProofOutOfOrder();
    error OrderRepeated(address member, uint8 step);
    /// @dev Names a step that the result puts after a worse one, or leaves for a worse one before it is filled.
    error BetterOrderSkipped(address member, uint8 step);
    error WrongTie(address member, uint8 step);
    error OrderLeftOut(uint256 listed, uint256 revealed);
    error TradeLeftOut(address buyer, address seller);
    error MarginalTradeKept(address buyer, address seller);
    error WrongPrice(address buyer, address seller);

    // Delivery

    error LengthMismatch();
    error NotSignedByMeter();

    // A pool

    error PoolClosed(uint40 slot);
    error ReadingsOutOfOrder(uint32 afterSeat);
    error EmptyPage();
    error MemberRepeated(address member);
    error NotInPool(address account);
    error TraderLeftOut(address trader);
    error NothingToCharge(uint40 slot);
    error NotThePoolsLines();

    // A close

    error NotMonthlyTerms();
    error WrongNonce(uint32 expected);
    error WrongSpan(uint40 fromSlot);
    error ServiceAccountsLeftOut();
    error MemberLeftOut(uint256 seat);
    error Unbalanced(int256 amount);
    error CloseUnfinished();
    error NoProposal();
    error NotTheProposedEntries();
    error SignerDismissed(address meter);
    error NotReserve(address account);
    error AdvanceNotAllowed(uint256 advance);
    error ReserveShort(uint256 advance);
    error NoSuchDebt(address account);
    error AlreadyBooked(bytes32 id);
    error NothingToRelease(address member);
}
