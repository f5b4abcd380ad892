"""The books of a monthly market: every line of every close, and what the chain's digest commits to."""
