// SPDX-License-Identifier: UNLICENSED
pragma solidity 0.8.30;

import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {MessageHashUtils} from "@openzeppelin/contracts/utils/cryptography/MessageHashUtils.sol";

import {Proposal, Readings, SignedCommitment, Step} from "../interfaces/Types.sol";

/// @title Commitments and EIP-712 signatures
/// @dev A bad signature recovers to the zero address, which is never a member and never holds a role.
library SealLib {
    bytes32 private constant DOMAIN_TYPEHASH =
        keccak256("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)");
    bytes32 private constant COMMIT_TYPEHASH = keccak256("Commit(uint48 auction,address member,bytes32 commitment)");
    bytes32 private constant READINGS_TYPEHASH = keccak256("Readings(uint40 slot,address[] members,int32[] meteredWh)");
    bytes32 private constant POOL_TYPEHASH =
        keccak256("PoolReadings(uint40 slot,uint32 afterSeat,bool last,address[] members,int32[] meteredWh)");
    bytes32 private constant CLOSE_TYPEHASH =
        keccak256("Close(uint32 nonce,uint40 fromSlot,uint40 endSlot,bytes32 digest,uint256[] entries)");

    /// @dev Computed here because OpenZeppelin's `EIP712` base would take the market past the code size limit.
    function domainSeparator() internal view returns (bytes32) {
        bytes32 name = keccak256("Peerwatt");
        return keccak256(abi.encode(DOMAIN_TYPEHASH, name, keccak256("1"), block.chainid, address(this)));
    }

    function commitment(bytes32 domain, uint48 auction, address member, Step[] memory steps, bytes32 salt)
        internal
        pure
        returns (bytes32)
    {
        return keccak256(abi.encode(domain, auction, member, steps, salt));
    }

    function commitSigner(bytes32 domain, uint48 auction, SignedCommitment calldata entry)
        internal
        pure
        returns (address)
    {
        bytes32 message = keccak256(abi.encode(COMMIT_TYPEHASH, auction, entry.member, entry.commitment));
        return recover(domain, message, entry.r, entry.vs);
    }

    function readingsSigner(uint40 slot, address[] calldata members, int32[] calldata meteredWh, bytes32 r, bytes32 vs)
        internal
        view
        returns (address)
    {
        bytes32 membersHash = keccak256(abi.encodePacked(members));
        bytes32 readingsHash = keccak256(abi.encodePacked(meteredWh));
        bytes32 message = keccak256(abi.encode(READINGS_TYPEHASH, slot, membersHash, readingsHash));
        return recover(domainSeparator(), message, r, vs);
    }

    /// @dev The signature fixes the page's place as well, so that nobody can skip a page or end the pool early.
    function poolSigner(uint40 slot, Readings calldata page, bytes32 r, bytes32 vs) internal view returns (address) {
        bytes32 membersHash = keccak256(abi.encodePacked(page.members));
        bytes32 readingsHash = keccak256(abi.encodePacked(page.meteredWh));
        bytes32 message =
            keccak256(abi.encode(POOL_TYPEHASH, slot, page.afterSeat, page.last, membersHash, readingsHash));
        return recover(domainSeparator(), message, r, vs);
    }

    function closeSigner(Proposal calldata close, bytes32 entriesHash, bytes32 r, bytes32 vs)
        internal
        view
        returns (address)
    {
        bytes32 message = keccak256(
            abi.encode(CLOSE_TYPEHASH, close.nonce, close.fromSlot, close.endSlot, close.digest, entriesHash)
        );
        return recover(domainSeparator(), message, r, vs);
    }

    function recover(bytes32 domain, bytes32 message, bytes32 r, bytes32 vs) private pure returns (address signer) {
        (signer,,) = ECDSA.tryRecover(MessageHashUtils.toTypedDataHash(domain, message), r, vs);
    }
}
