// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";

import {IPeerwattMarket} from "./interfaces/IPeerwattMarket.sol";

/// @title Funds many accounts of a throwaway market in one transaction
/// @notice For play money only: anyone can deposit whatever tokens it holds.
contract Depositor {
    struct Deposit {
        address account;
        uint256 tokens;
    }

    /// @notice Makes each deposit out of this contract's own tokens.
    function depositAll(IPeerwattMarket market, IERC20 token, Deposit[] calldata deposits) external {
        SafeERC20.forceApprove(token, address(market), type(uint256).max);
        for (uint256 i = 0; i < deposits.length; ++i) {
            market.deposit(deposits[i].account, deposits[i].tokens);
        }
    }
}
