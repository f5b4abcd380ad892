"""A peer-to-peer energy market: sealed orders, cleared in Python, proved and settled on chain."""
