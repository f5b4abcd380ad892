"""Orders, mechanisms, the ledger and indices. Pure: no chain, files or clock."""
