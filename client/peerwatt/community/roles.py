"""The roles for which a community holds a key of its own."""

SERVICE_KEYS = ("admin", "meter", "operator", "grid", "sponsor")
"""The keys that `init` makes. Their names work wherever addresses do, so no member can have one."""
RESERVE = "reserve"
"""The further key of a monthly market. In any other, a member may have this name."""
