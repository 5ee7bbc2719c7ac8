"""Explains an invoice's amount due as a ledger: what changed it, by how much, and on which day.

The changes that are known add up to the amount due, if that is known. Those up to the end of a day
add up to the balance on that day, unless the day lies in the window of an undated change, short of
the window's last day.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from hashlib import blake2b
from math import inf
from typing import NamedTuple

from msgspec.structs import replace

from gateway.model.enums import CorrectionKind, InvoiceKind, InvoiceStatus, PaymentStatus
from gateway.model.ids import global_id
from gateway.model.money import Money
from gateway.model.movements import Movement, MovementKind, day_in
from gateway.model.records import Correction, Invoice, Part, Parts, Record, Transaction
from gateway.model.taxes import NetAndTax, TaxBreakdown, credit_tax_breakdown, tax_breakdown

LEDGER_PARTS: Parts = frozenset(
    {Part.ISSUE_DATE, Part.PAID_AT, Part.PAYMENT_STATUS, Part.TRANSACTIONS, Part.CORRECTIONS}
    | {Part.AMOUNT_PAID, Part.AMOUNT_DUE, Part.AMOUNT_REFUNDED, Part.DETAILS}
)
"""An invoice must hold these for its entries, apart from their `taxes`."""

ACTIVITY_KINDS = (
    MovementKind.BILLED,
    MovementKind.CREDITED,
    MovementKind.RECEIVED,
    MovementKind.REFUNDED,
    MovementKind.CHARGED_BACK,
)
_SETTLING = (MovementKind.RECEIVED, MovementKind.CREDITED)
_REPAYING = (MovementKind.REFUNDED, MovementKind.CHARGED_BACK)


class Window(NamedTuple):
    """Holds the first and the last day on which an undated movement can have happened."""

    first: date
    """This is `date.min` if not even the invoice has a date."""
    last: date | None
    """None stands for the time of reading."""

    def overlaps(self, other: "Window") -> bool:
        return self.first <= (other.last or date.max) and other.first <= (self.last or date.max)


class LedgerEntry(Record, frozen=True, kw_only=True):
    key: str
    """This is unique within the invoice, stays as the ledger grows, and gives nothing away."""
    kind: MovementKind
    amount: Money | None
    """This is the whole amount, or None if it is unknown."""
    balance_change: Money | None
    """If this is None, the change is undecided, and an undated adjustment makes up for it."""
    day: date | None
    """It applies to the balance on this day, which is never before the issue date."""
    own_day: date | None
    """It happened on this day, which is the one that `activity` goes by."""
    window: Window | None
    """This is set exactly if the two days are None."""
    in_balance: bool
    """If this is not set, only `activity` counts it, and it is in no list of movements."""
    in_activity: bool
    """If this is not set, `activity` has no sum for it, or counts it with a correcting invoice."""
    customer_id: str | None = None
    whole_payment_id: str | None = None
    transaction: Transaction | None = None
    correction: Correction | None = None
    taxes: TaxBreakdown | None = None
    """This splits a credit that is `in_activity` by rate, in positive amounts, if that is known."""

    def concealed(self) -> "LedgerEntry | None":
        """Returns what an invoice's customer may know of a credit to someone else: its effect."""
        change = self.balance_change
        if change is None or not change.amount:
            return None
        kind = MovementKind.ADJUSTED
        return replace(
            self, kind=kind, amount=change, customer_id=None, correction=None, taxes=None
        )


class ListedMovement(NamedTuple):
    """Holds an entry, and says whose ledger it is in."""

    source: str
    invoice_id: str
    """This is empty for a credit that names no invoice."""
    customer_id: str | None
    entry: LedgerEntry

    @property
    def id(self) -> str:
        return global_id("Movement", self.source, self.invoice_id, self.entry.key)


MaySeeMovement = Callable[[ListedMovement, Invoice | None], bool]
"""It tells whether the caller may see a movement, given its invoice if it has one."""


def ledger_entries(
    invoice: Invoice, movements: Iterable[Movement], unsupported: Parts, zone: tzinfo
) -> list[LedgerEntry]:
    """Returns the entries in the order in which they apply. The links must be resolved already.

    `movements` and `unsupported` are the adapter's, and `zone` is the source's.
    """
    if invoice.kind is InvoiceKind.CORRECTION:
        return _correcting_invoice_entries(invoice)
    known = [Movement(MovementKind.BILLED, invoice.total, invoice.issue_date), *movements]
    known += _implied_movements(invoice, known, unsupported)
    known += _credits_by_correcting_invoices(invoice)
    calendar = _Calendar(invoice, known, zone)
    steps = sorted(map(calendar.place, known), key=_Step.order)
    is_posted = _is_posted(invoice, steps)
    if is_posted:
        steps = _post(invoice, steps, calendar)
    return list(_entries(invoice, steps, is_posted))


def unattached_entry(movement: Movement, reference: object, zone: tzinfo) -> LedgerEntry:
    """Returns the entry of a movement that no invoice shows, and that so changes no balance."""
    day, first = movement.day_in(zone), day_in(movement.not_before, zone) or date.min
    return LedgerEntry(
        key=_key(movement.kind, reference, 0),
        kind=movement.kind,
        amount=movement.amount,
        balance_change=movement.amount and movement.amount.zero(),
        day=day,
        own_day=day,
        window=None if day else Window(first, day_in(movement.not_after, zone)),
        in_balance=movement.invoice_id is None,
        in_activity=movement.kind in ACTIVITY_KINDS,
        customer_id=movement.customer_id,
        whole_payment_id=movement.whole_payment_id,
    )


# What the invoice's own figures add to the adapter's movements


def _implied_movements(
    invoice: Invoice, movements: list[Movement], unsupported: Parts
) -> Iterator[Movement]:
    paid, refunded = invoice.amount_paid, invoice.amount_refunded
    if paid is not None:
        yield from _remainder(MovementKind.RECEIVED, paid, movements)
    elif type(invoice.transactions) is not tuple and invoice.total.amount:
        yield Movement(MovementKind.RECEIVED)

    has_payment = any(move.kind is MovementKind.RECEIVED for move in movements)
    if isinstance(refunded, Money):
        yield from _remainder(MovementKind.REFUNDED, abs(refunded), movements)
    elif Part.AMOUNT_REFUNDED not in unsupported and has_payment:
        yield Movement(MovementKind.REFUNDED)

    if Part.CORRECTIONS not in unsupported and type(invoice.corrections) is not tuple:
        yield Movement(MovementKind.CREDITED)


def _remainder(kind: MovementKind, figure: Money, movements: list[Movement]) -> Iterator[Movement]:
    """Yields what the invoice's figure has beyond the movements of its kind. It has no day."""
    for move in movements:
        if move.kind is kind:
            if move.amount is None or move.amount.currency != figure.currency:
                return
            figure -= move.amount
    if figure.amount > 0:
        yield Movement(kind, figure)


def _credits_by_correcting_invoices(invoice: Invoice) -> Iterator[Movement]:
    for one in invoice.corrections if type(invoice.corrections) is tuple else ():
        if one.kind is CorrectionKind.CORRECTION:
            amount = one.credited_amount or _credited_amount(one.corrected_amount)
            at = one.issued_on or one.issued_at
            yield Movement(MovementKind.CREDITED, amount, at, one.customer_id, correction=one)


def _is_by_correcting_invoice(movement: Movement) -> bool:
    return movement.correction is not None and movement.correction.kind is CorrectionKind.CORRECTION


def _credited_amount(total: Money | None) -> Money | None:
    """A correction's positive total may be a rise, the new total, or a credit without its sign."""
    return abs(total) if total and total.amount <= 0 else None


def _correcting_invoice_entries(invoice: Invoice) -> list[LedgerEntry]:
    """A correcting invoice changes the balance of its original, which has an entry for it too."""
    if not invoice.total.amount:
        return []
    is_in_doubt = invoice.status is InvoiceStatus.UNKNOWN  # It may not be in force.
    amount, day = None if is_in_doubt else _credited_amount(invoice.total), invoice.issue_date
    signed = tax_breakdown(invoice) if amount else None
    taxes = signed and {rate: NetAndTax(-net, -tax) for rate, (net, tax) in signed.items()}
    entry = LedgerEntry(
        key=_key(MovementKind.CREDITED, None, 0),
        kind=MovementKind.CREDITED,
        amount=amount,
        balance_change=invoice.amount_due or (amount.zero() if amount else None),
        day=day,
        own_day=day,
        window=None if day else Window(date.min, None),
        in_balance=is_in_doubt or invoice.status is InvoiceStatus.ISSUED,
        in_activity=True,
        taxes=taxes,
    )
    return [entry]


# When each movement applies


@dataclass(slots=True)
class _Step:
    """Holds a movement with its place in time, and then with what it did to the balance."""

    movement: Movement
    own_day: date | None
    span: Window
    """For a dated movement, this is the one day on which it applies."""
    instant: float = inf
    amount: Money | None = None
    change: Money | None = None

    @property
    def kind(self) -> MovementKind:
        return self.movement.kind

    @property
    def takes_all(self) -> bool:
        """Tells whether it clears whatever is due, as a write-off does, and so has no amount."""
        return self.kind not in ACTIVITY_KINDS and self.movement.amount is None

    def order(self) -> tuple[bool, date, bool, float, bool]:
        """Puts a customer's balance first on its day, and what clears the rest last."""
        is_carried_in = self.kind is MovementKind.ADJUSTED and not self.takes_all
        day = self.span.last or date.max
        return (
            self.kind is not MovementKind.BILLED,
            day,
            not is_carried_in,
            self.instant,
            self.takes_all,
        )


class _Calendar:
    """Places the movements of one invoice in time."""

    def __init__(self, invoice: Invoice, movements: list[Movement], zone: tzinfo) -> None:
        self._zone = zone
        self._movements = movements
        self._issued = invoice.issue_date or date.min
        self._paid = day_in(invoice.paid_at, zone)

    def place(self, movement: Movement) -> _Step:
        amount, own_day = movement.amount, movement.day_in(self._zone)
        if own_day is None:
            return _Step(movement, None, self._window(movement), amount=amount)
        day = max(own_day, self._issued)
        return _Step(movement, own_day, Window(day, day), self._instant(movement, own_day), amount)

    def _instant(self, movement: Movement, own_day: date) -> float:
        """Returns the time that orders it within its day. Without one, it comes last."""
        paid_at = movement.transaction and movement.transaction.paid_at
        issued_at = movement.correction and movement.correction.issued_at
        for at in (movement.at, issued_at, paid_at):
            if isinstance(at, datetime) and day_in(at, self._zone) == own_day:
                return at.timestamp()
        return inf

    def _window(self, movement: Movement) -> Window:
        first = day_in(movement.not_before, self._zone)
        last = day_in(movement.not_after, self._zone)
        if movement.kind in _REPAYING:
            first = first or self._first_day_of(MovementKind.RECEIVED)
        elif movement.amount and movement.kind in (MovementKind.RECEIVED, MovementKind.ADJUSTED):
            last = last or self._paid or self._first_day_of(MovementKind.VOIDED)
        first = max(first or self._issued, self._issued)
        return Window(first, last and max(first, last))

    def _first_day_of(self, kind: MovementKind) -> date | None:
        """Returns None if there is no such movement, or if one of them has no date."""
        days = [move.day_in(self._zone) for move in self._movements if move.kind is kind]
        return None if None in days else min(filter(None, days), default=None)


def was_never_issued(invoice: Invoice) -> bool:
    return invoice.status in (InvoiceStatus.DRAFT, InvoiceStatus.PENDING, InvoiceStatus.FAILED)


def _is_posted(invoice: Invoice, steps: list[_Step]) -> bool:
    """Tells whether it ever was a debt, for a time that can be told."""
    if invoice.status is InvoiceStatus.VOID:
        return any(step.kind is MovementKind.VOIDED and step.own_day for step in steps)
    return not was_never_issued(invoice)


# What each movement does to the balance


def _post(invoice: Invoice, steps: list[_Step], calendar: _Calendar) -> list[_Step]:
    """Gives each step its change, and adds the steps that it takes to reach the amount due."""
    if invoice.status is InvoiceStatus.UNKNOWN:  # It may never have been a debt.
        return steps
    steps = sorted([*steps, *_implied_adjustments(invoice, steps, calendar)], key=_Step.order)
    steps = list(_apply(steps, invoice.total.zero()))
    _withdraw_doubtful_changes(steps, invoice)
    undecided_from = [step.span.first for step in steps if step.change is None]
    if invoice.amount_due is None:
        # Where a correcting invoice is why it is unknown, the days before any doubt are decided.
        is_corrected = any(_is_by_correcting_invoice(step.movement) for step in steps)
        since = min(undecided_from, default=None) if is_corrected else None
        return [*steps, calendar.place(Movement(MovementKind.ADJUSTED, not_before=since))]
    rest = invoice.amount_due - sum(filter(None, (s.change for s in steps)), invoice.total.zero())
    if rest.amount:
        unexplained = calendar.place(Movement(MovementKind.ADJUSTED, rest))
        unexplained.change = rest
        first, last = unexplained.span
        unexplained.span = Window(first, last and max([last, *undecided_from]))
        steps.append(unexplained)
    return steps


def _implied_adjustments(
    invoice: Invoice, steps: list[_Step], calendar: _Calendar
) -> Iterator[_Step]:
    if invoice.total.amount < 0 and not any(s.kind is MovementKind.ADJUSTED for s in steps):
        # A customer's credit is no negative debt.
        yield calendar.place(Movement(MovementKind.ADJUSTED, -invoice.total, invoice.issue_date))
    is_paid = invoice.payment_status is PaymentStatus.PAID
    if is_paid and invoice.paid_at and invoice.amount_due == invoice.total.zero():
        # It may be called paid without a payment. No payment is taken for that, even a late one.
        settled = calendar.place(Movement(MovementKind.ADJUSTED, at=invoice.paid_at))
        paying = [step for step in steps if step.own_day and _is_part_of_paying(step.movement)]
        last = max([settled, *paying], key=_Step.order)
        has_undated = any(step.own_day is None for step in steps if step.kind in _SETTLING)
        yield _Step(settled.movement, last.own_day, last.span, inf if has_undated else last.instant)


def _is_part_of_paying(movement: Movement) -> bool:
    is_applied = movement.applied is not None and movement.applied.amount > 0
    return is_applied or movement.kind is MovementKind.RECEIVED


def _apply(steps: list[_Step], zero: Money) -> Iterator[_Step]:
    """Yields the steps with their changes, each after any reversal of a write-off it causes."""
    due = written_off = zero
    for step in steps:
        if step.kind in _REPAYING:
            step.change = zero
        elif step.kind is MovementKind.WRITTEN_OFF:
            step.amount, step.change, written_off = due, -due, written_off + due
        elif step.kind in _SETTLING or step.takes_all:
            taken = _amount_taken(step, due + written_off)
            if taken and (recovered := _lesser(taken - due, written_off)).amount > 0:
                reversal = replace(
                    step.movement,
                    kind=MovementKind.WRITTEN_OFF,
                    customer_id=None,
                    whole_payment_id=None,
                    correction=None,
                )
                yield _Step(reversal, step.own_day, step.span, step.instant, -recovered, recovered)
                due, written_off = due + recovered, written_off - recovered
            step.change = taken and -taken
            if step.takes_all:
                step.amount = step.change if step.kind is MovementKind.ADJUSTED else taken
        elif step.amount and step.amount.currency == zero.currency:
            step.change = step.amount
        due += step.change or zero
        yield step


def _amount_taken(step: _Step, owed: Money) -> Money | None:
    """Returns how much of what is owed the step settles, or None if that is unknown."""
    amount = step.movement.applied or step.movement.amount
    if step.takes_all:
        return owed
    if owed.amount <= 0 and step.own_day:
        return owed.zero()
    if amount is None or amount.currency != owed.currency:
        return None
    return _lesser(amount, owed) if owed.amount > 0 else owed.zero()


def _lesser(one: Money, other: Money) -> Money:
    return one if one.amount <= other.amount else other


def _withdraw_doubtful_changes(steps: list[_Step], invoice: Invoice) -> None:
    """Makes a change undecided if it depends on an amount or an order that is unknown.

    A payment or a credit takes no more than is left, so that is so only where the balance runs out.
    """
    lowering = [step for step in steps if _may_lower(step)]
    is_still_open = invoice.amount_due is not None and invoice.amount_due.amount > 0
    doubtful: list[_Step] = []
    for cause in lowering:
        if cause.change is None and not is_still_open:
            doubtful += [s for s in lowering if s.span.overlaps(Window(cause.span.first, None))]
        elif cause.own_day is None:
            rivals = [step for step in lowering if step.span.overlaps(cause.span)]
            rivals = [step for step in rivals if not _clears_rest_after(step, cause)]
            if len(rivals) > 1 and any(map(_is_capped_by_balance, rivals)):
                doubtful += rivals
    if invoice.amount_due is None:
        doubtful += [step for step in lowering if _is_by_correcting_invoice(step.movement)]
    for step in doubtful:
        if step.movement.applied is None or _is_capped_by_balance(step):
            step.change = None
            step.amount = step.amount if step.kind in _SETTLING else None


def _may_lower(step: _Step) -> bool:
    if step.kind in _SETTLING:
        return step.movement.applied is None or bool(step.movement.applied.amount)
    return step.takes_all or step.kind is MovementKind.WRITTEN_OFF


def _clears_rest_after(step: _Step, undated: _Step) -> bool:
    """Tells whether the step ends the invoice's life, so that the undated one came before it."""
    is_final = step.takes_all and step.kind is not MovementKind.WRITTEN_OFF
    return is_final and undated.span.last is not None


def _is_capped_by_balance(step: _Step) -> bool:
    """Tells whether its change was decided by what was left, rather than by its own amount."""
    if step.kind not in _SETTLING:
        return True
    amount = step.movement.applied or step.amount
    return amount is not None and step.change is not None and step.change != -amount


# The entries


def _entries(invoice: Invoice, steps: list[_Step], is_posted: bool) -> Iterator[LedgerEntry]:
    seen = Counter[tuple[MovementKind, object]]()
    for step in steps:
        move, amount, kind = step.movement, step.amount, step.kind
        is_empty = amount is not None and not amount.amount
        in_activity = kind in ACTIVITY_KINDS and not _is_by_correcting_invoice(move)
        # This only says that charge-backs could not be read, which most invoices do not have.
        is_placeholder = kind is MovementKind.CHARGED_BACK and not (amount or step.own_day)
        in_balance = is_posted and not is_placeholder
        # The unexplained rest stands for an invoice's being called paid, if that is in doubt.
        is_redundant = kind is MovementKind.ADJUSTED and amount is None and step.own_day
        if is_empty or is_redundant or not (in_activity or in_balance):
            continue
        identity = kind, _reference(move)
        seen[identity] += 1
        credited = amount if kind is MovementKind.CREDITED and in_activity else None
        yield LedgerEntry(
            key=_key(*identity, seen[identity]),
            kind=kind,
            amount=amount,
            balance_change=step.change,
            day=step.own_day and step.span.first,
            own_day=step.own_day,
            window=None if step.own_day else step.span,
            in_balance=in_balance,
            in_activity=in_activity,
            customer_id=move.customer_id,
            whole_payment_id=move.whole_payment_id,
            transaction=move.transaction,
            correction=move.correction,
            taxes=credit_tax_breakdown(invoice, credited, move.correction) if credited else None,
        )


def _reference(movement: Movement) -> object:
    record = movement.correction or movement.transaction
    return movement.native_id, record and (record.native_id or record.position)


def _key(kind: MovementKind, reference: object, occurrence: int) -> str:
    return blake2b(f"{kind}:{reference!a}:{occurrence}".encode(), digest_size=8).hexdigest()
