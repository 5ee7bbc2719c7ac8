"""The fewest calls with which a first copy could be made."""

from math import ceil


def fewest_calls(sandbox):
    def pages(name, size, test=lambda bill: True):
        return ceil(sum(map(test, sandbox[name].bills.values())) / size)

    size = len(sandbox["alguna"].bills)
    refunds = pages("easytools", 25, lambda bill: bool(bill.refunds)) + 1  # None is a full one.
    customers = len({bill.customer.id for bill in sandbox["alguna"].bills.values()})
    payments = pages("alguna", 100, lambda bill: len(bill.payments))
    fewest = {
        "easytools": pages("easytools", 25) + size + refunds,
        "hyfin": pages("hyfin", 1000),
        "tamio": pages("tamio", 50),
        "aitronos": pages("aitronos", 100) + size,
        "alguna": pages("alguna", 100) + size + 2 + payments + customers,
    }
    if "stripe" in sandbox:
        fewest["stripe"] = pages("stripe", 100) + 4 + 4  # Events, three related lists; tax rates.
    return fewest
