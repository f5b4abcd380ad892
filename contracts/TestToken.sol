// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {Ownable} from "@openzeppelin/contracts/access/Ownable.sol";
import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";

/// @title Play money for demos, tests and pilots
/// @notice Its owner can mint any amount, so it is worth only what the owner stands behind.
contract TestToken is ERC20, Ownable {
    uint8 private immutable DECIMALS;

    constructor(address owner_, uint8 decimals_) ERC20("Peerwatt Test Token", "PWT") Ownable(owner_) {
        DECIMALS = decimals_;
    }

    /// @notice Creates `tokens` for `receiver`.
    function mint(address receiver, uint256 tokens) external onlyOwner {
        _mint(receiver, tokens);
    }

    /// @inheritdoc ERC20
    function decimals() public view override returns (uint8) {
        return DECIMALS;
    }
}
