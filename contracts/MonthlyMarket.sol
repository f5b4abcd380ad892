// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";

import {AuctionCore} from "./AuctionCore.sol";
import {IAuctionCore} from "./interfaces/IAuctionCore.sol";
import {IMonthlyMarket} from "./interfaces/IMonthlyMarket.sol";
import {
    Band,
    BandChange,
    Booking,
    Close,
    CloseStatus,
    CloseTerms,
    Entry,
    Proposal,
    Role,
    Terms,
    Timing
} from "./interfaces/Types.sol";
import {Account, AccountLib} from "./libraries/AccountLib.sol";
import {LAPSE_SECONDS, MAX_CLOSE_SECONDS, MAX_READING_SECONDS, MONTHLY} from "./libraries/Constants.sol";
import {ErrorsLib} from "./libraries/ErrorsLib.sol";
import {EventsLib} from "./libraries/EventsLib.sol";
import {SealLib} from "./libraries/SealLib.sol";
import {Stake, StakeLib} from "./libraries/StakeLib.sol";
import {TimingLib} from "./libraries/TimingLib.sol";
import {SharingCore} from "./SharingCore.sol";

/// @title A market whose readings stay off the chain, and which settles them in one amount a member a month
/// @dev A close is applied in three parts: every debit, then the reserve, then every credit. So a credit is paid only
/// out of money that the close already holds.
contract MonthlyMarket is IMonthlyMarket, SharingCore {
    using AccountLib for Account;
    using StakeLib for Stake;
    using StakeLib for mapping(uint256 => Stake);
    using TimingLib for Timing;

    // Work is counted in units of about 6,000 gas, which is what one day of one trader's collateral takes to free.
    uint256 private constant ENTRY_WORK = 12;
    uint256 private constant PAGE_WORK = 1_800;
    /// @dev The grid's entry and the reserve's come before the seats.
    uint256 private constant SERVICE_ENTRIES = 2;

    /// @inheritdoc IMonthlyMarket
    mapping(bytes32 id => bool) public isBooked;

    CloseTerms private _closeTerms; // Written by the constructor alone.
    Close private _close;
    mapping(uint256 seat => mapping(uint256 day => Stake)) private _stakes;

    constructor(
        address admin,
        Terms memory terms_,
        Band memory band,
        address clearer,
        address meter,
        CloseTerms memory closeTerms_
    ) SharingCore(admin, terms_, band, clearer, meter) {
        require(terms_.metered && terms_.retailer == MONTHLY, ErrorsLib.NotMonthlyTerms());
        require(closeTerms_.reserve != address(0), ErrorsLib.ZeroAddress());
        require(!super._isServiceAccount(closeTerms_.reserve), ErrorsLib.ServiceAccount(closeTerms_.reserve));
        require(closeTerms_.noticeSeconds <= MAX_READING_SECONDS, ErrorsLib.InvalidTiming());
        // Otherwise there could be trades that no close covers.
        require(closeTerms_.firstSlot < _terms.timing.firstUnopenedSlot(), ErrorsLib.InvalidTiming());

        (_closeTerms, priceLimit, _close.closedUntil) = (closeTerms_, closeTerms_.priceLimit, closeTerms_.firstSlot);
        _requireAllowed(BandChange(0, band));
        emit EventsLib.ClosesOpened(closeTerms_);
        _countEvents(1);
    }

    /* PROPOSALS */

    /// @inheritdoc IMonthlyMarket
    function propose(Proposal calldata proposal, bytes32 r, bytes32 vs) external {
        Close storage close = _close;
        (uint32 nonce, uint40 fromSlot, uint40 endSlot) = (close.nonce + 1, close.closedUntil, proposal.endSlot);
        require(close.status != CloseStatus.Applying, ErrorsLib.CloseUnfinished());
        require(proposal.nonce == nonce, ErrorsLib.WrongNonce(nonce));
        bytes32 entriesHash = _hash(proposal.entries);
        address meter = SealLib.closeSigner(proposal, entriesHash, r, vs);
        require(_isMeter(meter), ErrorsLib.NotSignedByMeter());
        require(proposal.fromSlot == fromSlot && fromSlot < endSlot, ErrorsLib.WrongSpan(fromSlot));
        require(_startOf(endSlot - fromSlot) <= MAX_CLOSE_SECONDS, ErrorsLib.WrongSpan(fromSlot));
        TimingLib.requireFrom(_startOf(endSlot));
        _requireSettledBefore(endSlot);
        uint128 credits = _checkEntries(proposal.entries);

        uint40 noticeEnds = uint40(block.timestamp + _closeTerms.noticeSeconds);
        (close.nonce, close.status, close.endSlot, close.noticeEnds, close.step, close.proposedIn) =
            (nonce, CloseStatus.Proposed, endSlot, noticeEnds, 0, uint64(block.number));
        (close.meter, close.allowance, close.credits, close.entriesHash) = (meter, 0, credits, entriesHash);
        emit EventsLib.CloseProposed(
            nonce, meter, fromSlot, endSlot, proposal.digest, block.timestamp, proposal.entries
        );
        _countEvents(1);
    }

    /// @inheritdoc IMonthlyMarket
    function cancel(uint32 nonce) external onlyOwner {
        _requireProposal(nonce);
        require(_close.status == CloseStatus.Proposed, ErrorsLib.CloseUnfinished());

        _close.status = CloseStatus.None;
        emit EventsLib.CloseCancelled(nonce);
        _countEvents(1);
    }

    /// @inheritdoc IMonthlyMarket
    function allowAdvance(uint32 nonce, uint96 amount) external {
        _requireReserve();
        _requireProposal(nonce);

        _close.allowance = amount;
        emit EventsLib.AdvanceAllowed(nonce, amount);
        _countEvents(1);
    }

    /// @inheritdoc IMonthlyMarket
    /// @dev The order of the changes is not checked: a slot takes the last change that begins at or before it.
    function amendBands(uint40 endSlot, BandChange[] calldata changes) external onlyOwner {
        require(endSlot <= _terms.timing.firstUnopenedSlot(), ErrorsLib.TooEarly(_startOf(endSlot) - _startOf(2)));
        for (uint256 i = 0; i < changes.length; ++i) {
            _requireAllowed(changes[i]);
        }

        emit EventsLib.BandsAmended(endSlot, changes);
        _countEvents(1);
    }

    /// @return credits What the entries pay to accounts other than the reserve.
    function _checkEntries(Entry[] calldata entries) private view returns (uint128 credits) {
        int256 sum = 0;
        for (uint256 i = 0; i < entries.length; ++i) {
            (address holder, int256 amount) = _unpack(entries[i]);
            if (i < SERVICE_ENTRIES) {
                require(holder == (i == 0 ? _terms.grid : _closeTerms.reserve), ErrorsLib.ServiceAccountsLeftOut());
            } else {
                uint256 seat = _accounts[holder].seat;
                require(seat != 0, ErrorsLib.NotMember(holder));
                require(seat >= i - 1, ErrorsLib.MemberRepeated(holder));
                require(seat == i - 1, ErrorsLib.MemberLeftOut(i - 1));
            }
            sum += amount;
            if (amount < 0 && i != 1) credits += uint128(uint256(-amount));
        }
        require(entries.length >= SERVICE_ENTRIES, ErrorsLib.ServiceAccountsLeftOut());
        require(entries.length - SERVICE_ENTRIES == _seatCount, ErrorsLib.MemberLeftOut(entries.length - 1));
        require(sum == 0, ErrorsLib.Unbalanced(sum));
    }

    /* APPLYING A CLOSE */

    /// @inheritdoc IMonthlyMarket
    function applyClose(Entry[] calldata entries) external {
        Close storage close = _close;
        _requireProposal(close.nonce);
        require(_hash(entries) == close.entriesHash, ErrorsLib.NotTheProposedEntries());
        if (close.status == CloseStatus.Proposed) {
            TimingLib.requireWithin(close.noticeEnds, close.noticeEnds + LAPSE_SECONDS);
            require(_isMeter(close.meter), ErrorsLib.SignerDismissed(close.meter));
        }
        _expireIfOverdue(); // So that the events show which locks had lapsed when a debit was taken.

        (uint256 step, uint256 count) = (close.step, entries.length);
        for (uint256 work = 0; step <= 2 * count && work < PAGE_WORK; ++step) {
            if (step < count) {
                work += _debit(entries[step]);
            } else if (step > count) {
                work += _credit(entries[step - count - 1]);
            } else if (work == 0 || close.step == 0) {
                _drawOnReserve();
            } else {
                break; // In a close that is already final, a reserve that is short must not undo this page's debits.
            }
        }
        bool finished = step > 2 * count;
        (close.step, close.status) = (uint32(step), finished ? CloseStatus.None : CloseStatus.Applying);
        if (finished) close.closedUntil = close.endSlot;
        emit EventsLib.CloseApplied(close.nonce, uint32(step), finished, block.timestamp);
        _countEvents(1);
    }

    /// @dev Cannot fail: it frees the span's collateral, takes no more than is then free, and notes the rest as debt.
    function _debit(Entry entry) private returns (uint256 work) {
        (address holder, int256 amount) = _unpack(entry);
        Account storage account = _accounts[holder];
        work = 1;
        if (account.collateral != 0) {
            (uint40 fromSlot, uint40 endSlot) = (_close.closedUntil, _close.endSlot);
            _freeCollateral(account, fromSlot, endSlot);
            work += _dayOf(endSlot) - _dayOf(fromSlot) + 2;
        }
        if (amount <= 0 || holder == _closeTerms.reserve) return work;

        uint256 paid = _take(holder, uint256(amount));
        _close.held += uint128(paid);
        if (paid < uint256(amount)) {
            account.owed += uint256(amount) - paid;
            emit EventsLib.DebtIncurred(holder, uint256(amount) - paid);
            _countEvents(1);
        }
        work += ENTRY_WORK;
    }

    /// @dev Leaves the close holding exactly its credits. The difference is the reserve's own entry plus the new debts,
    /// because the entries add up to zero.
    function _drawOnReserve() private {
        (uint256 held, uint256 credits) = (_close.held, _close.credits);
        if (held < credits) {
            require(credits - held <= _close.allowance, ErrorsLib.AdvanceNotAllowed(credits - held));
            _spendReserve(credits - held);
        } else {
            _accounts[_closeTerms.reserve].add(int256(held - credits));
        }
        _close.held = uint128(credits);
    }

    function _credit(Entry entry) private returns (uint256 work) {
        (address holder, int256 amount) = _unpack(entry);
        if (amount >= 0 || holder == _closeTerms.reserve) return 1;

        _close.held -= uint128(uint256(-amount));
        _pay(holder, uint256(-amount));
        return ENTRY_WORK;
    }

    /* DEBTS */

    /// @inheritdoc IMonthlyMarket
    function collectDebt(address holder) external {
        _expireIfOverdue();
        uint256 amount = _take(holder, _accounts[holder].owed);
        require(amount != 0, ErrorsLib.NothingToCollect(holder));

        emit EventsLib.CollectionBegun(holder);
        _countEvents(1);
        _repay(holder, amount);
    }

    /// @inheritdoc IMonthlyMarket
    function forgive(address holder, uint256 amount) external {
        _requireReserve();
        require(amount != 0 && amount <= _accounts[holder].owed, ErrorsLib.NoSuchDebt(holder));

        _accounts[holder].owed -= amount;
        emit EventsLib.DebtForgiven(holder, amount, block.timestamp);
        _countEvents(1);
    }

    /// @inheritdoc IMonthlyMarket
    function book(Booking[] calldata bookings) external {
        _requireReserve();
        for (uint256 i = 0; i < bookings.length; ++i) {
            (address member, uint256 amount, bytes32 id) = (bookings[i].member, bookings[i].amount, bookings[i].id);
            require(_accounts[member].seat != 0, ErrorsLib.NotMember(member));
            require(!isBooked[id], ErrorsLib.AlreadyBooked(id));

            isBooked[id] = true;
            emit EventsLib.Booked(member, id, amount, block.timestamp);
            uint256 repaid = Math.min(amount, _accounts[member].owed);
            _spendReserve(amount - repaid);
            // The part that repays the debt leaves the reserve and returns to it, so the reserve need not hold it.
            _accounts[member].add(int256(amount - repaid));
            if (repaid != 0) _reduceDebt(member, repaid);
        }
        _countEvents(bookings.length);
    }

    /// @inheritdoc IMonthlyMarket
    function release(address member, uint40 fromSlot, uint40 endSlot) external {
        TimingLib.requireFrom(_startOf(endSlot) + _terms.timing.readingSeconds);
        _requireSettledBefore(endSlot);
        uint256 freed = fromSlot < endSlot ? _freeCollateral(_accounts[member], fromSlot, endSlot) : 0;
        require(freed != 0, ErrorsLib.NothingToRelease(member));

        emit EventsLib.CollateralFreed(member, fromSlot, endSlot, freed);
        _countEvents(1);
    }

    /// @dev Takes up to `most` of what neither an order nor collateral locks.
    function _take(address holder, uint256 most) private returns (uint256 taken) {
        taken = Math.min(most, super._free(holder));
        if (taken == 0) return 0;
        Account storage account = _accounts[holder];
        _bookForfeit(account);
        _bookDividends(account);
        account.add(-int256(taken));
    }

    /// @dev Money for a debtor pays its debt first.
    function _pay(address holder, uint256 amount) private {
        uint256 repaid = Math.min(amount, _accounts[holder].owed);
        _accounts[holder].add(int256(amount - repaid));
        if (repaid != 0) _repay(holder, repaid);
    }

    function _repay(address holder, uint256 amount) private {
        _accounts[_closeTerms.reserve].add(int256(amount));
        _reduceDebt(holder, amount);
    }

    function _reduceDebt(address holder, uint256 amount) private {
        _accounts[holder].owed -= amount;
        emit EventsLib.DebtRepaid(holder, amount, block.timestamp);
        _countEvents(1);
    }

    /// @dev The reserve is no member, so none of its balance is ever locked.
    function _spendReserve(uint256 amount) private {
        Account storage reserve = _accounts[_closeTerms.reserve];
        require(amount <= reserve.balance, ErrorsLib.ReserveShort(amount));
        reserve.add(-int256(amount));
    }

    function _freeCollateral(Account storage account, uint40 fromSlot, uint40 endSlot) private returns (uint256 freed) {
        freed = _stakes[account.seat].take(_dayOf(fromSlot), _dayOf(endSlot - 1), endSlot);
        account.adjust(0, -int256(freed));
    }

    /* WHAT THE CORE CALLS */

    function _fill(Account storage account, uint40 slot, Band memory band, int256 boughtWh, int256 amount)
        internal
        override
    {
        account.adjust(amount, _stakes[account.seat][_dayOf(slot)].move(slot, band, boughtWh));
    }

    function _free(address holder) internal view override returns (uint256) {
        return _isDebtor(_accounts[holder]) ? 0 : super._free(holder);
    }

    function _isDebtor(Account storage account) internal view override returns (bool) {
        return account.owed != 0;
    }

    function _isServiceAccount(address account) internal view override returns (bool) {
        return super._isServiceAccount(account) || account == _closeTerms.reserve;
    }

    /* VIEWS */

    /// @inheritdoc IMonthlyMarket
    function closeTerms() external view returns (CloseTerms memory) {
        return _closeTerms;
    }

    /// @inheritdoc IMonthlyMarket
    function latestClose() external view returns (Close memory) {
        return _close;
    }

    /// @inheritdoc IAuctionCore
    /// @dev Here it is kept only until the member trades in a later slot of the same day.
    function positionOf(uint40 slot, address member) external view override(AuctionCore, IAuctionCore) returns (int32) {
        Stake storage stake = _stakes[_accounts[member].seat][_dayOf(slot)];
        return stake.lastSlot == slot ? stake.positionWh : int32(0);
    }

    function _requireReserve() private view {
        require(msg.sender == _closeTerms.reserve, ErrorsLib.NotReserve(msg.sender));
    }

    function _requireProposal(uint32 nonce) private view {
        require(_close.status != CloseStatus.None, ErrorsLib.NoProposal());
        require(nonce == _close.nonce, ErrorsLib.WrongNonce(_close.nonce));
    }

    /// @dev For slots that have ended. An auction of theirs that has no result yet can only expire.
    function _requireSettledBefore(uint40 endSlot) private view {
        bool pending = unsettledDigest != 0 && _terms.timing.slotOf(latestAuction) < endSlot;
        require(!pending, ErrorsLib.SettlementPending(latestAuction));
    }

    /// @dev An appointment and a dismissal both count at once here, because the notice is the delay.
    function _isMeter(address account) private view returns (bool) {
        return hasRole(Role.Meter, account, _terms.timing.firstUnopenedSlot());
    }

    function _startOf(uint40 slot) private view returns (uint256) {
        return uint256(slot) * _terms.timing.slotSeconds;
    }

    function _dayOf(uint40 slot) private view returns (uint256) {
        return _startOf(slot) / 1 days;
    }

    function _hash(Entry[] calldata entries) private pure returns (bytes32) {
        return keccak256(abi.encodePacked(entries));
    }

    function _unpack(Entry entry) private pure returns (address holder, int256 amount) {
        return (address(uint160(Entry.unwrap(entry) >> 96)), int96(uint96(Entry.unwrap(entry))));
    }
}
