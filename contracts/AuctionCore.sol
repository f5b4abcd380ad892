// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Ownable, Ownable2Step} from "@openzeppelin/contracts/access/Ownable2Step.sol";
import {IERC20Metadata} from "@openzeppelin/contracts/token/ERC20/extensions/IERC20Metadata.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";
import {ReentrancyGuard} from "@openzeppelin/contracts/utils/ReentrancyGuard.sol";

import {IAuctionCore} from "./interfaces/IAuctionCore.sol";
import {
    AccountView,
    Admission,
    Auction,
    Band,
    BandChange,
    Opening,
    OrderState,
    Page,
    Rejection,
    Role,
    Rule,
    SignedCommitment,
    Status,
    Step,
    Terms,
    Timing,
    Trade
} from "./interfaces/Types.sol";
import {Account, AccountLib} from "./libraries/AccountLib.sol";
import {BASIS_POINTS, LEDGER_DECIMALS, MAX_MONEY, MAX_WH} from "./libraries/Constants.sol";
import {ErrorsLib} from "./libraries/ErrorsLib.sol";
import {EventsLib} from "./libraries/EventsLib.sol";
import {OrderLib} from "./libraries/OrderLib.sol";
import {Attempt, Book} from "./libraries/ResultLib.sol";
import {SealLib} from "./libraries/SealLib.sol";
import {StepLib} from "./libraries/StepLib.sol";
import {Tariff, TariffLib} from "./libraries/TariffLib.sol";
import {TimingLib} from "./libraries/TimingLib.sol";
import {TradeLib} from "./libraries/TradeLib.sol";

/// @title A community's sealed double auction for energy
/// @notice Members, funds, orders and results. What happens after delivery is left to the markets built on it:
/// `PeerwattMarket` settles a missed forecast with the retailer, `PooledMarket` among the members slot by slot, and
/// `MonthlyMarket` among the members in one amount a month.
/// @dev No function loops over all members. So an auction's end writes nothing to those who did not trade: their
/// locks lapse with it, and their dividends and forfeits are booked when they next need their balance.
abstract contract AuctionCore is IAuctionCore, Ownable2Step, ReentrancyGuard {
    using AccountLib for Account;
    using SafeERC20 for IERC20Metadata;
    using TariffLib for Tariff;
    using TimingLib for Timing;

    /// @dev The slots for which an address holds a role or is a member. `untilSlot` is zero if it never has.
    struct Tenure {
        uint40 fromSlot;
        uint40 untilSlot;
    }

    uint40 internal constant FOREVER = type(uint40).max;

    // Copies of the terms that loops read, and the ledger units in one unit of the token.
    uint96 private immutable BOND;
    uint16 internal immutable FEE_BPS;
    bool private immutable WHOLE_STEPS;
    bool internal immutable METERED;
    uint256 private immutable SCALE;

    /// @inheritdoc IAuctionCore
    uint256 public deployBlock;
    /// @inheritdoc IAuctionCore
    uint64 public eventCount;
    /// @inheritdoc IAuctionCore
    uint48 public latestAuction;
    /// @inheritdoc IAuctionCore
    uint32 public memberCount;
    /// @inheritdoc IAuctionCore
    bool public paused;
    uint32 internal _seatCount;
    /// @inheritdoc IAuctionCore
    bytes32 public unsettledDigest;
    /// @inheritdoc IAuctionCore
    uint256 public undistributed;

    /// @dev What one member would have received, had it belonged since the market opened.
    uint256 private _dividendsPaid;
    Terms internal _terms; // Written by the constructor alone.
    Tariff internal _tariff;
    mapping(address account => Account) internal _accounts;
    mapping(uint48 auction => Auction) private _auctions;
    mapping(address poster => Attempt) private _attempts;
    mapping(Role role => mapping(address account => Tenure)) private _tenures;

    /// @param band The band of every slot until `setBands` says otherwise.
    /// @param clearer The first clearer, or zero.
    /// @param meter The first meter, or zero.
    constructor(address admin, Terms memory terms_, Band memory band, address clearer, address meter) Ownable(admin) {
        require(terms_.grid != address(0) && terms_.sponsor != address(0), ErrorsLib.ZeroAddress());
        require(terms_.bond <= MAX_MONEY, ErrorsLib.BondTooHigh());
        require(terms_.feeBps <= BASIS_POINTS, ErrorsLib.FeeTooHigh());
        uint256 decimals = IERC20Metadata(terms_.token).decimals();
        require(decimals <= LEDGER_DECIMALS, ErrorsLib.TooManyDecimals());

        (BOND, FEE_BPS, WHOLE_STEPS, METERED) = (terms_.bond, terms_.feeBps, terms_.wholeSteps, terms_.metered);
        SCALE = 10 ** (LEDGER_DECIMALS - decimals);
        _terms = terms_;
        _terms.timing.validate();
        deployBlock = block.number;
        emit EventsLib.Opened(terms_);
        _countEvents(1);

        _setBand(BandChange(0, band));
        if (clearer != address(0)) _appoint(Role.Clearer, clearer, 0);
        if (meter != address(0)) _appoint(Role.Meter, meter, 0);
    }

    /* ADMINISTRATION */

    /// @inheritdoc IAuctionCore
    function admit(Admission[] calldata admissions) external onlyOwner {
        for (uint256 i = 0; i < admissions.length; ++i) {
            address member = admissions[i].member;
            (uint32 buyLimitWh, uint32 sellLimitWh) = (admissions[i].buyLimitWh, admissions[i].sellLimitWh);
            require(member != address(0), ErrorsLib.ZeroAddress());
            require(!_isServiceAccount(member), ErrorsLib.ServiceAccount(member));
            require(buyLimitWh <= MAX_WH && sellLimitWh <= MAX_WH, ErrorsLib.LimitTooHigh(member));

            Account storage account = _accounts[member];
            if (account.seat == 0) account.seat = ++_seatCount;
            (account.buyLimitWh, account.sellLimitWh) = (buyLimitWh, sellLimitWh);
            emit EventsLib.Admitted(member, account.seat, buyLimitWh, sellLimitWh);
            if (!account.admitted) {
                account.admitted = true;
                account.dividendsTaken = _dividendsPaid;
                ++memberCount;
                _recordMembership(member, account);
            }
        }
        _countEvents(admissions.length);
    }

    /// @inheritdoc IAuctionCore
    function remove(address member) external onlyOwner {
        Account storage account = _accounts[member];
        require(account.admitted, ErrorsLib.NotMember(member));

        _bookDividends(account);
        account.admitted = false;
        --memberCount;
        emit EventsLib.Removed(member);
        _countEvents(1);
        _recordMembership(member, account);
    }

    /// @inheritdoc IAuctionCore
    function appoint(Role role, address account) external onlyOwner {
        require(account != address(0), ErrorsLib.ZeroAddress());
        require(_tenures[role][account].untilSlot == 0, ErrorsLib.AlreadyAppointed(account));

        _appoint(role, account, _terms.timing.firstUnopenedSlot());
    }

    /// @inheritdoc IAuctionCore
    function dismiss(Role role, address account) external onlyOwner {
        Tenure storage tenure = _tenures[role][account];
        require(tenure.untilSlot == FOREVER, ErrorsLib.NotAppointed(account));

        tenure.untilSlot = _terms.timing.firstUnopenedSlot();
        emit EventsLib.Dismissed(account, role, tenure.untilSlot);
        _countEvents(1);
    }

    /// @inheritdoc IAuctionCore
    function setBands(BandChange[] calldata changes) external onlyOwner {
        uint40 firstUnopened = _terms.timing.firstUnopenedSlot();
        for (uint256 i = 0; i < changes.length; ++i) {
            BandChange memory change = changes[i];
            require(change.fromSlot >= firstUnopened, ErrorsLib.SlotAlreadyOpen(change.fromSlot));
            _requireAllowed(change);
            _setBand(change);
        }
    }

    /// @inheritdoc IAuctionCore
    function setPaused(bool paused_) external onlyOwner {
        paused = paused_;
        emit EventsLib.PausedSet(paused_);
        _countEvents(1);
    }

    /// @dev Overridden only to count its event.
    function transferOwnership(address newOwner) public override {
        super.transferOwnership(newOwner);
        _countEvents(1);
    }

    /// @dev Overridden only to count its event.
    function _transferOwnership(address newOwner) internal override {
        super._transferOwnership(newOwner);
        _countEvents(1);
    }

    function _appoint(Role role, address account, uint40 fromSlot) private {
        _tenures[role][account] = Tenure(fromSlot, FOREVER);
        emit EventsLib.Appointed(account, role, fromSlot);
        _countEvents(1);
    }

    function _setBand(BandChange memory change) private {
        _tariff.set(change);
        emit EventsLib.BandSet(change.fromSlot, change.band);
        _countEvents(1);
    }

    /* FUNDS */

    /// @inheritdoc IAuctionCore
    /// @dev The one place where a transfer comes first: nothing may be credited that has not arrived.
    function deposit(address account, uint256 tokens) external nonReentrant {
        require(tokens != 0, ErrorsLib.ZeroAmount());
        require(_accounts[account].seat != 0 || _isServiceAccount(account), ErrorsLib.NotMember(account));

        IERC20Metadata token = IERC20Metadata(_terms.token);
        uint256 before = token.balanceOf(address(this));
        token.safeTransferFrom(msg.sender, address(this), tokens);
        uint256 held = token.balanceOf(address(this));
        require(held - before == tokens, ErrorsLib.InexactTransfer(tokens, held - before));
        require(held <= MAX_MONEY / SCALE, ErrorsLib.MarketFull());

        uint256 amount = tokens * SCALE;
        _accounts[account].add(int256(amount));
        emit EventsLib.Deposited(account, msg.sender, amount, block.timestamp);
        _countEvents(1);
    }

    /// @inheritdoc IAuctionCore
    function withdraw(uint256 tokens, address receiver) external nonReentrant {
        _withdraw(msg.sender, tokens, receiver);
    }

    function _withdraw(address holder, uint256 tokens, address receiver) internal {
        require(tokens != 0, ErrorsLib.ZeroAmount());
        require(receiver != address(0), ErrorsLib.ZeroAddress());
        require(receiver != address(this), ErrorsLib.ReceiverIsMarket());
        _expireIfOverdue();
        uint256 free = _free(holder);
        require(tokens <= free / SCALE, ErrorsLib.InsufficientFunds(free));

        Account storage account = _accounts[holder];
        uint256 amount = tokens * SCALE;
        _bookForfeit(account);
        _bookDividends(account);
        account.add(-int256(amount));
        emit EventsLib.Withdrawn(holder, receiver, amount, block.timestamp);
        _countEvents(1);

        IERC20Metadata(_terms.token).safeTransfer(receiver, tokens);
    }

    /// @dev Whether an account with no lock can lock `amount`. Dividends are booked only if they are needed,
    /// which saves most orders a storage write.
    function _canLock(Account storage account, uint256 amount) private returns (bool) {
        uint256 needed;
        unchecked {
            needed = amount + account.collateral; // At most 106 and 96 bits.
        }
        if (account.balance >= needed) return true;
        _bookDividends(account);
        return account.balance >= needed;
    }

    function _bookDividends(Account storage account) internal {
        account.add(int256(_unbookedDividends(account)));
        account.dividendsTaken = _dividendsPaid;
    }

    function _bookForfeit(Account storage account) internal {
        if (_hasForfeited(account)) {
            account.balance -= BOND;
            account.state = OrderState.None;
        }
    }

    /* ORDERS */

    /// @inheritdoc IAuctionCore
    function commit(uint48 auction, bytes32 commitment) external {
        _beginCommits(auction);
        Rejection reason = _commit(auction, msg.sender, commitment);
        require(reason == Rejection.None, ErrorsLib.CommitRejected(reason));
        _endCommits(auction, 1);
        _countEvents(1);
    }

    /// @inheritdoc IAuctionCore
    function relayCommits(uint48 auction, SignedCommitment[] calldata entries) external {
        _beginCommits(auction);
        bytes32 domain = SealLib.domainSeparator();
        uint256 commits = 0;
        for (uint256 i = 0; i < entries.length; ++i) {
            SignedCommitment calldata entry = entries[i];
            address member = entry.member;
            Rejection reason = SealLib.commitSigner(domain, auction, entry) == member
                ? _commit(auction, member, entry.commitment)
                : Rejection.BadSignature;
            if (reason == Rejection.None) ++commits;
            else emit EventsLib.Rejected(auction, member, reason);
        }
        if (commits != 0) _endCommits(auction, uint32(commits));
        _countEvents(entries.length);
    }

    /// @inheritdoc IAuctionCore
    function reveal(uint48 auction, Opening[] calldata openings) external {
        Timing storage timing = _terms.timing;
        (, uint256 opens, uint256 closes,) = timing.windows(auction);
        TimingLib.requireWithin(opens, closes);

        Band memory band = _tariff.bandOf(timing.slotOf(auction));
        bytes32 domain = SealLib.domainSeparator();
        uint256 reveals = 0;
        uint256 stepCount = 0;
        bytes32 salts = 0;
        for (uint256 i = 0; i < openings.length; ++i) {
            Opening calldata opening = openings[i];
            (address member, bytes32 salt, Step[] memory steps) = (opening.member, opening.salt, opening.steps);
            bytes32 commitment = SealLib.commitment(domain, auction, member, steps, salt);
            Rejection reason = _reveal(auction, _accounts[member], commitment, steps, band);
            if (reason == Rejection.None) {
                unchecked {
                    // Both count what is in the calldata.
                    ++reveals;
                    stepCount += steps.length;
                }
                salts ^= salt;
                emit EventsLib.Revealed(auction, member, salt, steps);
            } else {
                emit EventsLib.Rejected(auction, member, reason);
            }
        }
        Auction storage tally = _auctions[auction];
        tally.reveals += uint32(reveals);
        tally.steps += uint40(stepCount);
        tally.draw ^= salts;
        _countEvents(openings.length);
    }

    /// @dev Afterwards no earlier auction is unresolved, so no account holds a lock from one.
    function _beginCommits(uint48 auction) private {
        require(!paused, ErrorsLib.Paused());
        (uint256 opens, uint256 closes,,) = _terms.timing.windows(auction);
        TimingLib.requireWithin(opens, closes);
        require(unsettledDigest == 0, ErrorsLib.SettlementPending(latestAuction));
        _expireIfOverdue();
    }

    function _endCommits(uint48 auction, uint32 commits) private {
        latestAuction = auction;
        _auctions[auction].status = Status.Open;
        _auctions[auction].commits += commits;
    }

    /// @dev Equal commitments from two members are harmless: a commitment names its member, so a copy never opens.
    function _commit(uint48 auction, address member, bytes32 commitment) private returns (Rejection) {
        Account storage account = _accounts[member];
        (bool admitted, uint48 lastAuction, OrderState state) = (account.admitted, account.auction, account.state);
        if (!admitted) return Rejection.NotMember;
        if (lastAuction == auction) return Rejection.AlreadyCommitted;
        if (state == OrderState.Sealed) _bookForfeit(account);
        if (_isDebtor(account) || !_canLock(account, BOND)) return Rejection.BondUnfunded;

        (uint32 buyLimitWh, uint32 sellLimitWh) = (account.buyLimitWh, account.sellLimitWh);
        account.auction = auction;
        account.state = OrderState.Sealed;
        account.sealedBuyLimitWh = buyLimitWh;
        account.sealedSellLimitWh = sellLimitWh;
        account.commitment = commitment;
        emit EventsLib.Committed(auction, member, commitment);
        return Rejection.None;
    }

    /// @dev Membership is not checked again: removing a member must not cost it its bond.
    function _reveal(uint48 auction, Account storage account, bytes32 commitment, Step[] memory steps, Band memory band)
        private
        returns (Rejection)
    {
        if (account.auction != auction) return Rejection.NotCommitted;
        if (account.state != OrderState.Sealed) return Rejection.AlreadyRevealed;
        if (account.commitment != commitment) return Rejection.WrongOpening;
        Rejection fault =
            OrderLib.findFault(steps, band, account.sealedBuyLimitWh, account.sealedSellLimitWh, WHOLE_STEPS);
        if (fault != Rejection.None) return fault;
        if (!_canLock(account, OrderLib.worstCost(steps, band, METERED))) return Rejection.OrderUnfunded;

        account.storeSteps(steps);
        return Rejection.None;
    }

    /* RESULTS */

    /// @inheritdoc IAuctionCore
    function clear(uint48 auction, Page calldata page) external {
        Timing storage timing = _terms.timing;
        (,, uint256 opens, uint256 closes) = timing.windows(auction);
        TimingLib.requireWithin(opens, closes);
        Auction storage tally = _auctions[auction];
        require(tally.status == Status.Open, ErrorsLib.AuctionNotOpen(auction));
        require(tally.reveals != 0, ErrorsLib.NothingRevealed(auction));
        uint40 slot = timing.slotOf(auction);
        bool proved = _terms.rule != Rule.Other && !WHOLE_STEPS;
        require(proved || hasRole(Role.Clearer, msg.sender, slot), ErrorsLib.NotAppointed(msg.sender));

        Book memory book = Book(auction, _terms.rule, proved, tally.steps, tally.draw, _tariff.bandOf(slot));
        (bytes32 earlier, uint256 deficit) = _checkPage(_attempts[msg.sender], book, page);
        emit EventsLib.PagePosted(auction, msg.sender, page.index, page.trades);
        _countEvents(1);

        if (page.last) {
            _accept(auction, deficit);
            _settle(auction, earlier, page.trades);
        }
    }

    /// @inheritdoc IAuctionCore
    function settle(uint48 auction, bytes32 earlier, Trade[] calldata trades) external {
        require(_auctions[auction].status == Status.Accepted, ErrorsLib.NothingToSettle(auction));
        require(TradeLib.digest(earlier, trades) == unsettledDigest, ErrorsLib.NotTheAcceptedTrades());

        _settle(auction, earlier, trades);
    }

    /// @inheritdoc IAuctionCore
    function expire(uint48 auction) external {
        require(_auctions[auction].status == Status.Open, ErrorsLib.AuctionNotOpen(auction));
        (,,, uint256 closes) = _terms.timing.windows(auction);
        TimingLib.requireFrom(closes);

        _expireIfOverdue(); // Only the latest auction can be open.
    }

    /// @dev The whole deficit is taken now, so that nothing can stop the result from being settled.
    function _accept(uint48 auction, uint256 deficit) private {
        if (deficit != 0) {
            require(deficit <= _free(_terms.sponsor), ErrorsLib.SubsidyShort(deficit));
            _accounts[_terms.sponsor].add(-int256(deficit));
        }
        _auctions[auction].status = Status.Accepted;
        emit EventsLib.Accepted(auction, msg.sender, _auctions[auction].draw, deficit);
        _countEvents(1);
    }

    /// @dev Cannot fail: each payment and each rise in collateral is part of a lock taken at reveal.
    function _settle(uint48 auction, bytes32 earlier, Trade[] calldata trades) private {
        uint40 slot = _terms.timing.slotOf(auction);
        Band memory band = _tariff.bandOf(slot);
        uint256 fees = 0;
        uint256 spread = 0;
        for (uint256 i = 0; i < trades.length; ++i) {
            Trade calldata trade = trades[i];
            Account storage seller = _accounts[trade.seller];
            (int256 wh, int256 buyerRate, int256 sellerRate) =
                (int256(uint256(trade.wh)), trade.buyerRate, trade.sellerRate);
            int256 feeRate = 0;
            if (FEE_BPS != 0) {
                feeRate = int256(TradeLib.feeRate(sellerRate, StepLib.limit(seller.stepAt(trade.sellStep)), FEE_BPS));
            }
            unchecked {
                // Products of 32 and 81 bits, and sums of far fewer than 2 ** 128 of them.
                _fill(_accounts[trade.buyer], slot, band, wh, -wh * buyerRate);
                _fill(seller, slot, band, -wh, wh * (sellerRate - feeRate));
                fees += uint256(wh * feeRate);
                if (buyerRate > sellerRate) spread += uint256(wh * (buyerRate - sellerRate));
            }
        }
        _accounts[_terms.grid].add(int256(fees));
        undistributed += spread;
        unsettledDigest = earlier;
        emit EventsLib.TradesSettled(auction, trades.length, fees, spread);
        _countEvents(1);

        if (earlier == 0) _finish(auction);
    }

    /// @dev Shares the spread and the forfeited bonds among all members. What does not divide waits for next time.
    function _finish(uint48 auction) private {
        Auction storage tally = _auctions[auction];
        uint256 forfeited = uint256(tally.commits - tally.reveals) * BOND;
        uint256 pot = undistributed + forfeited;
        uint256 dividend = memberCount == 0 ? 0 : pot / memberCount;
        _dividendsPaid += dividend;
        undistributed = pot - dividend * memberCount;
        tally.status = Status.Settled;
        emit EventsLib.Settled(auction, forfeited, dividend);
        _countEvents(1);
    }

    function _expireIfOverdue() internal {
        if (_isOverdue()) {
            _auctions[latestAuction].status = Status.Expired;
            emit EventsLib.Expired(latestAuction);
            _countEvents(1);
        }
    }

    /* WHAT A SETTLEMENT SUPPLIES */

    /// @dev Calls `ResultLib.check`, which a market may hold in its own code or link to.
    function _checkPage(Attempt storage attempt, Book memory book, Page calldata page)
        internal
        virtual
        returns (bytes32 earlier, uint256 deficit);

    /// @dev Reverts unless the market can work with this band. A market's constructor calls it for the first band.
    function _requireAllowed(BandChange memory change) internal view virtual;

    /// @dev Books one side of a trade: the member gains `boughtWh` and `amount`, either of which may be negative.
    function _fill(Account storage account, uint40 slot, Band memory band, int256 boughtWh, int256 amount)
        internal
        virtual;

    /// @dev Notes that a membership began or ended just now.
    // solhint-disable-next-line no-empty-blocks
    function _recordMembership(address member, Account storage account) internal virtual {}

    /// @dev Whether the account owes money, and so has none to place a bond with.
    function _isDebtor(Account storage) internal view virtual returns (bool) {
        return false;
    }

    /// @dev A position is closed once, so it must be complete first.
    function _requireSettled(uint40 slot) internal view {
        bool pending = unsettledDigest != 0 && _terms.timing.slotOf(latestAuction) == slot;
        require(!pending, ErrorsLib.SettlementPending(latestAuction));
    }

    /* VIEWS */

    /// @inheritdoc IAuctionCore
    function terms() external view returns (Terms memory) {
        return _terms;
    }

    /// @inheritdoc IAuctionCore
    function accountOf(address holder) external view returns (AccountView memory) {
        Account storage account = _accounts[holder];
        return AccountView({
            balance: _balance(account),
            free: _free(holder),
            collateral: account.collateral,
            owed: account.owed,
            admitted: account.admitted,
            seat: account.seat,
            buyLimitWh: account.buyLimitWh,
            sellLimitWh: account.sellLimitWh,
            auction: account.auction,
            state: account.state,
            commitment: account.commitment
        });
    }

    /// @inheritdoc IAuctionCore
    function auctionOf(uint48 auction) external view returns (Auction memory) {
        return _auctions[auction];
    }

    /// @inheritdoc IAuctionCore
    function bandOf(uint40 slot) external view returns (Band memory) {
        return _tariff.bandOf(slot);
    }

    /// @inheritdoc IAuctionCore
    function positionOf(uint40 slot, address member) external view virtual returns (int32) {
        return _accounts[member].positions[slot];
    }

    /// @inheritdoc IAuctionCore
    function hasRole(Role role, address account, uint40 slot) public view returns (bool) {
        Tenure storage tenure = _tenures[role][account];
        return tenure.fromSlot <= slot && slot < tenure.untilSlot;
    }

    function _balance(Account storage account) private view returns (uint256) {
        return account.balance + _unbookedDividends(account) - (_hasForfeited(account) ? BOND : 0);
    }

    /// @dev While a result is partly applied, a lock still counts the trades that are already paid. That errs on
    /// the safe side, and is why the subtraction saturates.
    function _free(address holder) internal view virtual returns (uint256) {
        Account storage account = _accounts[holder];
        return Math.saturatingSub(_balance(account), _lock(account) + account.collateral);
    }

    function _lock(Account storage account) internal view returns (uint256) {
        if (account.auction != latestAuction) return 0; // Every earlier auction is resolved.
        Status status = _auctions[account.auction].status;
        bool locked = status == Status.Accepted || (status == Status.Open && !_isOverdue());
        if (!locked) return 0;
        if (account.state == OrderState.Sealed) return BOND;
        return OrderLib.worstCost(account.loadSteps(), _tariff.bandOf(_terms.timing.slotOf(account.auction)), METERED);
    }

    function _unbookedDividends(Account storage account) private view returns (uint256) {
        return account.admitted ? _dividendsPaid - account.dividendsTaken : 0;
    }

    function _hasForfeited(Account storage account) private view returns (bool) {
        return account.state == OrderState.Sealed && _auctions[account.auction].status == Status.Settled;
    }

    function _isOverdue() private view returns (bool) {
        (,,, uint256 closes) = _terms.timing.windows(latestAuction);
        return _auctions[latestAuction].status == Status.Open && block.timestamp >= closes;
    }

    function _isServiceAccount(address account) internal view virtual returns (bool) {
        return account == _terms.grid || account == _terms.sponsor;
    }

    function _countEvents(uint256 count) internal {
        eventCount += uint64(count);
    }
}
