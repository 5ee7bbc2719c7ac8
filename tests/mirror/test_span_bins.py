"""The bins in which `ageing` looks have every span that holds the day, and few others."""

import random
from datetime import date

from gateway.mirror.storage.report_rows import span_bin, span_bins
from gateway.model.filter_fields import NEVER

DAY = date(2026, 3, 31).toordinal()


def test_bins_of_a_day_have_every_span_that_holds_it():
    rng = random.Random(1)
    for day in (1, DAY, 2**19, date.max.toordinal()):
        reaches = [0, 1, NEVER, *(rng.randrange(2 ** rng.randint(1, 22)) for _ in range(60))]
        spans = {(max(1, day - back), min(NEVER, day + on)) for back in reaches for on in reaches}
        assert {span_bin(*span) for span in spans} <= set(span_bins(day))


def test_bins_of_a_day_have_few_spans_that_do_not_hold_it():
    spans = [
        (first, first + days) for first in range(DAY - 2000, DAY + 2000) for days in (0, 9, 40)
    ]
    bins = set(span_bins(DAY))
    read = sum(span_bin(*span) in bins for span in spans)
    assert read <= 4 * sum(first <= DAY <= last for first, last in spans)
