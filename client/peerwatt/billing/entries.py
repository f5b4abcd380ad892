"""An entry of a bank's statement, whatever the format of its file."""

import re
from dataclasses import dataclass
from datetime import date

MAX_ENTRIES = 100_000

_ACCOUNT = re.compile(r"(?!RF)[A-Z]{2}[0-9]{2}(?: ?[0-9A-Z]){11,30}", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Entry:
    """Money that came in, or with a negative amount went out."""

    place: int
    """Its line in a table, or its number among the entries of an XML file."""
    day: date | None
    """When it was booked. None while it is pending."""
    cents: int
    text: str
    """All that the bank says of it: names, accounts and references."""
    currency: str = ""
    bank_id: str = ""

    @property
    def excerpt(self) -> str:
        """Enough of the text to know the entry by, without anything that may be an account's number."""
        return " ".join(_ACCOUNT.sub("...", self.text[:1_000]).split())[:100]
