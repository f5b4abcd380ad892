"""The processes of a running market: network, operator, household agent and meter."""
