// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

uint256 constant MAX_STEPS = 8;

// With these two, a member's net position over all of a slot's rounds fits an int32.
uint256 constant MAX_ROUNDS = 16;
uint256 constant MAX_WH = 100_000_000;

// No lock outlasts these. The first also keeps slots 0 and 1, which share their windows, in the past.
uint256 constant MAX_SLOT_SECONDS = 1 days;
uint256 constant MAX_READING_SECONDS = 92 days;

// Half of a uint96. A stored balance can exceed the true one by a bond that is not yet taken, and still fit.
uint256 constant MAX_MONEY = 2 ** 95 - 1;

// The longest span of one close, which bounds the gas that one trader's collateral takes to free.
uint256 constant MAX_CLOSE_SECONDS = 366 days;
uint256 constant LAPSE_SECONDS = 30 days;

// Stands for the retailer in a monthly market's terms, so that the terms alone tell the three markets apart.
address constant MONTHLY = address(bytes20("monthly"));

int32 constant NO_READING = type(int32).min;

uint256 constant LEDGER_DECIMALS = 18;
int256 constant RATE_PER_PRICE = 1e9;
uint256 constant BASIS_POINTS = 10_000;
