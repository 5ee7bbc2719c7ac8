"""Makes the business's customers. One may be known to several providers, by one email address."""

from dataclasses import dataclass, replace
from itertools import cycle
from random import Random

from gateway.sandbox.business.channels import CHANNELS
from gateway.sandbox.generator import Profile
from gateway.sandbox.ledger import Party

_FAMILIES = (
    *("Figment", "Notional", "Fabled", "Pretend", "Nonesuch", "Daydream", "Imaginary", "Lorem"),
    *("Storybook", "Fictive", "Makebelieve", "Ipsum", "Mockup", "Unreal", "Mythical", "Nowhere"),
    "Hypothetical",
)
_TRADES = (
    *("Foods", "Ferries", "Optics", "Dairy", "Hotels", "Roasters", "Textiles", "Brewing", "Press"),
    *("Gardens", "Catering", "Ceramics", "Freight", "Orchards", "Dental", "Cinemas", "Joinery"),
    *("Bistro", "Labs", "Grocers", "Travel", "Florists", "Cycles", "Cafés", "Marine", "Vineyards"),
    *("Toys", "Pantry", "Audio"),
)
_FIRST_NAMES = (
    *("Ada", "Bo", "Cleo", "Dev", "Eli", "Fay", "Gus", "Hana", "Ivo", "Jo", "Kit", "Lu", "Mia"),
    *("Nils", "Ola", "Pia", "Quinn", "Rui", "Sol", "Tess", "Uma", "Vik", "Wren", "Xia", "Yara"),
    *("Zed", "Ansel", "Bea", "Cyrus"),
)
_PLACES = {
    "EUR": (
        ("1012 AB", "Amsterdam", "NL", "NLD"),
        ("10115", "Berlin", "DE", "DEU"),
        ("28001", "Madrid", "ES", "ESP"),
        ("69001", "Lyon", "FR", "FRA"),
    ),
    "USD": (
        ("60601", "Chicago", "US", "USA"),
        ("02108", "Boston", "US", "USA"),
        ("78701", "Austin", "US", "USA"),
    ),
    "PLN": (("00-950", "Warszawa", "PL", "POL"), ("30-001", "Kraków", "PL", "POL")),
    "JPY": (("100-0001", "Tokyo", "JP", "JPN"),),
    "KWD": (("13001", "Kuwait City", "KW", "KWT"),),
}
_MIN_CUSTOMERS = 24
_MAX_CUSTOMERS = len(_FAMILIES) * len(_TRADES)
"""The two lengths have no common factor, so no name comes twice among this many."""
_FIRST_SERIAL = 101
"""Lower serial numbers belong to the customers of the first invoices."""
_INVOICES_EACH = 12


@dataclass(frozen=True)
class Buyer:
    serial: int
    party: Party
    """This has no id, since each provider gives its own."""
    currency: str
    providers: tuple[str, ...]
    size: float = 1
    lateness: float = 0
    """They pay this share of their invoices late."""

    def at(self, profile: Profile) -> Party:
        return replace(self.party, id=profile.make_id("customer", self.serial))


def _party(number: int, currency: str) -> Party:
    family, trade = _FAMILIES[number % len(_FAMILIES)], number % len(_TRADES)
    places = _PLACES[currency]
    company, street = f"{family} {_TRADES[trade]}", f"{number + 1} Made-Up Street"
    return Party("", _FIRST_NAMES[trade], family, company, street, *places[number % len(places)])


def _customer(number: int, currency: str, *providers: str, **habits: float) -> Buyer:
    return Buyer(_FIRST_SERIAL + number, _party(number, currency), currency, providers, **habits)


REGULAR = _customer(0, "EUR", "stripe", "tamio", "alguna", size=1.3, lateness=0.4)
"""This is the oldest customer, who always has both open and paid invoices."""
FOREIGN_BUYERS = {"JPY": _customer(1, "JPY"), "KWD": _customer(2, "KWD")}
OWN_COMPANY = Buyer(
    _FIRST_SERIAL, replace(_party(3, "EUR"), company="Made-Up Kitchens"), "EUR", providers=()
)
"""This is the business itself, as its supplier knows it."""


def customers_for(invoices: int, rng: Random) -> list[Buyer]:
    """Returns the customers in the order in which they first bought something."""
    selling = {name: channel for name, channel in CHANNELS.items() if not channel.is_supplier}
    channels = cycle([(name, c) for name, channel in selling.items() for c in channel.currencies])
    found = [REGULAR]
    for number in range(4, min(max(invoices // _INVOICES_EACH, _MIN_CUSTOMERS), _MAX_CUSTOMERS)):
        main, currency = next(channels)
        others = [
            name
            for name, channel in selling.items()
            if name != main and currency in channel.currencies and rng.random() < 0.15
        ]
        size, lateness = rng.lognormvariate(0, 0.4), rng.choice((0.2, 0.4, 0.6, 0.9))
        found.append(_customer(number, currency, main, *others, size=size, lateness=lateness))
    return found
