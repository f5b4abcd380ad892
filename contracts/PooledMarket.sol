// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Math} from "@openzeppelin/contracts/utils/math/Math.sol";

import {IPooledMarket} from "./interfaces/IPooledMarket.sol";
import {
    Band,
    BandChange,
    Charge,
    Line,
    PoolStatus,
    PoolView,
    Readings,
    Role,
    SeatView,
    Terms,
    Timing
} from "./interfaces/Types.sol";
import {Account, AccountLib} from "./libraries/AccountLib.sol";
import {NO_READING} from "./libraries/Constants.sol";
import {DeliveryLib} from "./libraries/DeliveryLib.sol";
import {ErrorsLib} from "./libraries/ErrorsLib.sol";
import {EventsLib} from "./libraries/EventsLib.sol";
import {Pool, PoolLib, Tally} from "./libraries/PoolLib.sol";
import {SealLib} from "./libraries/SealLib.sol";
import {ShareLib, Sides} from "./libraries/ShareLib.sol";
import {StepLib} from "./libraries/StepLib.sol";
import {Tariff, TariffLib} from "./libraries/TariffLib.sol";
import {TimingLib} from "./libraries/TimingLib.sol";
import {TradeLib} from "./libraries/TradeLib.sol";
import {SharingCore} from "./SharingCore.sol";

/// @title A market in which the members' missed forecasts cancel each other after delivery
/// @dev A pool takes two passes. The first enters the lines and adds up the totals, so nobody ever posts a total
/// or a share. The second charges the lines, from the last to the first. A pool of one page does both at once.
contract PooledMarket is IPooledMarket, SharingCore {
    using AccountLib for Account;
    using PoolLib for Pool;
    using PoolLib for Tally;
    using ShareLib for Sides;
    using TariffLib for Tariff;
    using TimingLib for Timing;

    /// @dev The last slot in which anyone joined or left.
    uint40 private _rosterChangedIn;
    mapping(uint256 seat => address member) private _memberAt;
    mapping(address member => Tenure[]) private _memberships;
    mapping(uint40 slot => Pool) private _pools;

    constructor(address admin, Terms memory terms_, Band memory band, address clearer, address meter, uint40 limit)
        SharingCore(admin, terms_, band, clearer, meter)
    {
        require(terms_.metered && terms_.retailer == address(0), ErrorsLib.NotPoolTerms());
        priceLimit = limit;
        _requireAllowed(BandChange(0, band));
    }

    /* THE FIRST PASS: READINGS */

    /// @inheritdoc IPooledMarket
    function postReadings(uint40 slot, Readings calldata page, bytes32 r, bytes32 vs) external {
        Pool storage pool = _pools[slot];
        require(pool.status < PoolStatus.Charging, ErrorsLib.PoolClosed(slot));
        require(page.afterSeat == pool.lastSeat, ErrorsLib.ReadingsOutOfOrder(pool.lastSeat));
        require(page.members.length == page.meteredWh.length, ErrorsLib.LengthMismatch());
        require(page.members.length != 0 || page.last, ErrorsLib.EmptyPage());
        address meter = _requireMeterOrOverdue(slot, page, r, vs);
        _requireSettled(slot);
        _expireIfOverdue(); // So that the events show which locks had lapsed when a reading was cut.

        Tally memory tally = pool.tally;
        bytes32 earlier = tally.digest;
        Band memory band = _tariff.bandOf(slot);
        if (pool.status == PoolStatus.None) pool.firstBlock = uint64(block.number);
        Line[] memory lines = _enterPage(slot, page, band, tally);
        emit EventsLib.PoolPage(slot, meter, page.last, lines);
        _countEvents(1);

        if (page.last) _charge(slot, band, tally, earlier, lines);
        else (pool.status, pool.tally) = (PoolStatus.Reading, tally);
    }

    /// @return meter The page's signer, or zero from the deadline on.
    function _requireMeterOrOverdue(uint40 slot, Readings calldata page, bytes32 r, bytes32 vs)
        private
        view
        returns (address meter)
    {
        (uint256 opens, uint256 deadline) = _terms.timing.readingWindow(slot);
        TimingLib.requireFrom(opens);
        if (block.timestamp < deadline) {
            meter = SealLib.poolSigner(slot, page, r, vs);
            require(hasRole(Role.Meter, meter, slot), ErrorsLib.NotSignedByMeter());
        } else {
            for (uint256 i = 0; i < page.meteredWh.length; ++i) {
                require(page.meteredWh[i] == NO_READING, ErrorsLib.TooLate(deadline));
            }
        }
    }

    /// @dev Seats must rise, so nobody is in twice. No trader may lie in a gap, so the net purchases add up to zero.
    function _enterPage(uint40 slot, Readings calldata page, Band memory band, Tally memory tally)
        private
        returns (Line[] memory lines)
    {
        Pool storage pool = _pools[slot];
        (address[] calldata members, int32[] calldata readings) = (page.members, page.meteredWh);
        lines = new Line[](members.length);
        uint32 lastSeat = page.afterSeat;
        for (uint256 i = 0; i < members.length; ++i) {
            (address member, int32 meteredWh) = (members[i], readings[i]);
            Account storage account = _accounts[member];
            uint32 seat = account.seat;
            require(seat != 0, ErrorsLib.NotInPool(member));
            require(seat > lastSeat, ErrorsLib.MemberRepeated(member));
            _requireNoTraderBetween(pool, lastSeat, seat);
            require(
                meteredWh == NO_READING || _wasMember(member, account, slot) || pool.traded(seat),
                ErrorsLib.NotInPool(member)
            );
            lastSeat = seat;

            int256 tradedWh = account.positions[slot];
            if (tradedWh != 0) account.positions[slot] = 0;
            int256 countedWh = meteredWh == NO_READING ? int256(0) : _hold(account, meteredWh, tradedWh, band);
            lines[i] = tally.enter(member, meteredWh, countedWh, tradedWh);
        }
        if (page.last) _requireNoTraderBetween(pool, lastSeat, uint256(_seatCount) + 1);
        pool.lastSeat = lastSeat;
    }

    function _requireNoTraderBetween(Pool storage pool, uint256 low, uint256 high) private view {
        uint256 seat = pool.traderBetween(low, high);
        if (seat != 0) revert ErrorsLib.TraderLeftOut(_memberAt[seat]);
    }

    /// @dev Raises the trade's collateral to `PoolLib.held`, so that a later withdrawal cannot stop the charge.
    /// @return countedWh The reading, moved towards zero if the member's free balance does not cover it.
    function _hold(Account storage account, int256 meteredWh, int256 tradedWh, Band memory band)
        private
        returns (int256 countedWh)
    {
        countedWh = meteredWh;
        uint256 collateral = DeliveryLib.collateral(tradedWh, band);
        uint256 more = PoolLib.held(meteredWh, tradedWh, band) - collateral;
        if (more == 0) return countedWh;

        _bookForfeit(account);
        uint256 locked = _lock(account) + account.collateral;
        if (account.balance < locked + more) {
            _bookDividends(account);
            uint256 free = Math.saturatingSub(account.balance, locked);
            if (free < more) {
                countedWh = PoolLib.affordable(meteredWh, tradedWh, collateral + free, band);
                more = PoolLib.held(countedWh, tradedWh, band) - collateral;
            }
        }
        account.collateral += uint96(more);
    }

    /* THE SECOND PASS: CHARGES */

    /// @inheritdoc IPooledMarket
    function chargePool(uint40 slot, bytes32 earlier, Line[] calldata lines) external {
        Pool storage pool = _pools[slot];
        require(pool.status == PoolStatus.Charging, ErrorsLib.NothingToCharge(slot));
        Tally memory tally = pool.tally;
        Line[] memory listed = lines;
        bytes32 digest = earlier;
        for (uint256 i = 0; i < listed.length; ++i) {
            digest = PoolLib.chain(digest, listed[i]);
        }
        require(digest == tally.digest, ErrorsLib.NotThePoolsLines());

        _charge(slot, _tariff.bandOf(slot), tally, earlier, listed);
    }

    /// @dev Cannot fail: each line pays out of what `_hold` locked. A credit may be paid before the debits that
    /// fund it, because those are locked and anyone can have them charged.
    function _charge(uint40 slot, Band memory band, Tally memory tally, bytes32 earlier, Line[] memory lines) private {
        // Sharing would lose money if the retailer paid more for an export than it asks for an import. No order
        // fits such a band either, so every charge is then zero.
        bool sharing = band.exportPrice <= band.importPrice;
        uint256 feeRate =
            sharing ? TradeLib.feeRate(PoolLib.middleRate(band), StepLib.toRate(band.exportPrice), FEE_BPS) : 0;
        Charge[] memory charges = new Charge[](lines.length);
        uint256 fees = 0;
        for (uint256 i = lines.length; i != 0;) {
            unchecked {
                (address member, int256 countedWh, int256 tradedWh) = PoolLib.unpack(lines[--i]);
                (int256 sharedWh, int256 matchedWh) = (0, 0);
                if (sharing) {
                    sharedWh = tally.readings.take(countedWh);
                    matchedWh = tally.misses.take(countedWh - tradedWh);
                }
                int256 amount = PoolLib.charge(countedWh, tradedWh, sharedWh, matchedWh, band);
                uint256 fee = matchedWh < 0 ? uint256(-matchedWh) * feeRate : 0;
                (charges[i].sharedWh, charges[i].amount) = (int32(sharedWh), amount);
                fees += fee;

                _accounts[member].adjust(-amount - int256(fee), -int256(PoolLib.held(countedWh, tradedWh, band)));
            }
        }
        _accounts[_terms.grid].add(int256(fees));

        Pool storage pool = _pools[slot];
        if (earlier == 0) {
            pool.status = PoolStatus.Closed;
            delete pool.tally;
        } else {
            tally.digest = earlier;
            (pool.status, pool.tally) = (PoolStatus.Charging, tally);
        }
        emit EventsLib.PoolCharged(slot, fees, earlier == 0, charges);
        _countEvents(1);
    }

    /* WHAT THE CORE CALLS */

    function _fill(Account storage account, uint40 slot, Band memory band, int256 boughtWh, int256 amount)
        internal
        override
    {
        if (account.movePosition(slot, band, boughtWh, amount) == 0) _pools[slot].markTrader(account.seat);
    }

    /// @dev A member is in the pool of every slot in which it belonged for even a moment.
    function _recordMembership(address member, Account storage account) internal override {
        uint40 slot = uint40(block.timestamp / _terms.timing.slotSeconds);
        if (account.admitted) _memberships[member].push(Tenure(slot, FOREVER));
        Tenure storage latest = _memberships[member][_memberships[member].length - 1];
        if (!account.admitted) latest.untilSlot = slot + 1;
        _memberAt[account.seat] = member;
        _rosterChangedIn = slot;
        emit EventsLib.Tenure(member, latest.fromSlot, latest.untilSlot);
        _countEvents(1);
    }

    /* VIEWS */

    /// @inheritdoc IPooledMarket
    function poolOf(uint40 slot) external view returns (PoolView memory) {
        Pool storage pool = _pools[slot];
        return PoolView(pool.status, pool.lastSeat, pool.firstBlock, pool.tally.digest);
    }

    /// @inheritdoc IPooledMarket
    function seatsOf(uint40 slot, uint32 afterSeat, uint32 count) external view returns (SeatView[] memory seats) {
        seats = new SeatView[](Math.min(count, Math.saturatingSub(_seatCount, afterSeat)));
        for (uint256 i = 0; i < seats.length; ++i) {
            uint256 seat = afterSeat + i + 1;
            address member = _memberAt[seat];
            seats[i] = SeatView(member, _wasMember(member, _accounts[member], slot), _pools[slot].traded(seat));
        }
    }

    /// @dev A binary search, so that the admin cannot make it dear by admitting a member over and over.
    function _wasMember(address member, Account storage account, uint40 slot) private view returns (bool) {
        if (slot > _rosterChangedIn) return account.admitted;
        Tenure[] storage memberships = _memberships[member];
        (uint256 begun, uint256 high) = (0, memberships.length);
        while (begun < high) {
            uint256 middle = (begun + high) / 2;
            if (memberships[middle].fromSlot <= slot) begun = middle + 1;
            else high = middle;
        }
        return begun != 0 && slot < memberships[begun - 1].untilSlot;
    }
}
