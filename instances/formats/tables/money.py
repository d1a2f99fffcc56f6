"""Prices as people write them, with the sign or the code of a currency."""

import re
import unicodedata
from dataclasses import dataclass, field

from switchopt.instances.formats.tables.cells import CellError

PRICES, VALUES = ("cost", "upgrade_cost"), ("value_per_kwh", "value_per_kw")

_AMOUNT = re.compile(r"([^\d\s+.,-]*\.?)\s*(-?\d(?:[\d.,'\s\u2019]*\d)?)(?:[.,]-)?\s*([^\d\s]*)")
_CODES = {"EUR": "€", "USD": "$", "US$": "$", "GBP": "£", "JPY": "¥", "INR": "₹", "BRL": "R$"}
_WORDS = re.compile(r"AUD|CAD|CHF|CNY|CZK|DKK|MXN|NOK|NZD|PLN|SEK|ZAR|KR|KČ|ZŁ|RS|FR")
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def _currency_of(text: str) -> str | None:
    """A sign such as $ or A$, or a known code. A multiple such as k€ is none, since it changes the figure."""
    name = _CODES.get(text.upper().rstrip("."), text.rstrip("."))
    is_sign = bool(name) and unicodedata.category(name[-1]) == "Sc" and name[:-1] in ("", "A", "C", "R", "NZ", "HK")
    return name.upper() if is_sign or _WORDS.fullmatch(name.upper()) else None


@dataclass
class Money:
    """Takes the currency off the cells of one network, which must all have the same."""

    currency: str | None = None
    read_as_thousands: list[str] = field(default_factory=list)

    def bare(self, text: str, heading: str) -> str:
        """The figure alone. Any cell that is no amount of money comes back as it is."""
        match = _AMOUNT.fullmatch(text)
        currency = _currency_of(match[1] + match[3]) if match and not (match[1] and match[3]) else None
        if match is None or currency is None:
            return text
        if self.currency not in (None, currency):
            raise CellError(f"{text!r} is in another currency than the {self.currency} before it; convert it")
        self.currency = currency
        if heading in PRICES and _WITH_THOUSANDS.fullmatch(match[2]):  # No price of a device has three decimals.
            self.read_as_thousands.append(text)
            return re.sub("[.,]", "", match[2])
        return match[2]
