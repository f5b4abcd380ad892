"""The client of the market contract, and the nodes that it talks to."""
