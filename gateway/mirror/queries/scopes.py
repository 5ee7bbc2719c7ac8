"""Turns a caller's filter into SQL conditions, which pick the rows that the caller may read.

`model.filters` says what each condition means.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    Connection,
    FromClause,
    Select,
    and_,
    column,
    exists,
    false,
    literal_column,
    or_,
    select,
    table,
    tuple_,
    union,
)

from gateway.mirror.storage.copies import Copy
from gateway.mirror.storage.tables import (
    SEARCH_COPY_SHIFT,
    customers,
    entries,
    invoices,
    is_true,
    references,
    texts,
)
from gateway.model.filter_fields import CUSTOMER_ID
from gateway.model.filters import Between, Condition, Contains, Filter, OneOf, Since
from gateway.model.folding import fold_email, references_meant_by, search_spellings

MAX_TRIGRAMS = 24
"""SQLite's index gets at most so many of a search's trigrams. The words are checked afterwards."""

Where = ColumnElement[bool]

_search_index = table("mirror_search", column("rowid"), column("mirror_search"))


class Scope(NamedTuple):
    """The invoices of one copy that pass a filter, which includes the caller's access rights."""

    copy: Copy
    filter: Filter
    today: date

    @property
    def source(self) -> str:
        return self.copy.adapter.source

    @property
    def is_for_customer(self) -> bool:
        return bool(self.filter.is_shown_to_customer)

    @property
    def has_text_filter(self) -> bool:
        return bool(self.filter.needs_mirror_for)

    @property
    def may_name_reference(self) -> bool:
        """Tells whether a word of its search has a digit, as ids and totals do."""
        return any(character.isdigit() for word in self.filter.words for character in word)

    def conditions(self) -> list[Where]:
        """Returns the filter's conditions, apart from those on text."""
        return [holds(condition, self.today) for condition in self.filter.conditions]

    def shared_conditions(self) -> list[Where]:
        """Returns those that do not differ between sources, as the customers' native ids do."""
        return [holds(c, self.today) for c in self.filter.conditions if c.field is not CUSTOMER_ID]

    def contains_row(self) -> Where:
        """Tests one row of `invoices` at a time, without the search index."""
        text = [row_has_text(self)] if self.has_text_filter else []
        return and_(invoices.c.copy_id == self.copy.id, *self.conditions(), *text)

    def row_conditions(self) -> list[Where]:
        """Works like `contains_row`, for a row whose copy and customer are known to be right."""
        return [*self.shared_conditions(), *([row_has_text(self)] if self.has_text_filter else [])]


def group_by_filter(scopes: Iterable[Scope]) -> list[list[Scope]]:
    """Groups the scopes that differ only in their copy, so that one statement reads each group."""
    groups = defaultdict(list)
    for scope in scopes:
        groups[scope.filter, scope.today].append(scope)
    return list(groups.values())


def group_ignoring_customers(scopes: Iterable[Scope]) -> list[list[Scope]]:
    """Works like `group_by_filter`, but the scopes of a group may also name other customers."""
    groups = defaultdict(list)
    for scope in scopes:
        shared = scope.filter.customers and replace(scope.filter, customers=frozenset())
        groups[shared or scope.filter, scope.today].append(scope)
    return list(groups.values())


def in_scopes(connection: Connection, scopes: Sequence[Scope]) -> Where:
    """Picks the rows of `invoices` in a group of scopes. A search uses its index."""
    conditions = scopes[0].shared_conditions()
    if scopes[0].has_text_filter:
        matches = select_text_matches(connection, scopes).subquery()
        conditions.append(invoices.c.entry_id.in_(select(matches.c.entry_id)))
    return and_(owned_by(invoices, scopes), *conditions)


def owned_by(table: FromClause, scopes: Sequence[Scope]) -> Where:
    """Picks a table's rows by the copies of a group of scopes, and by their customers if named."""
    copy_id, customer_id = table.c.copy_id, table.c.customer_id
    in_copies = _is_among(copy_id, [scope.copy.id for scope in scopes])
    if scopes[0].filter.customers is None:
        return in_copies
    pairs = [(scope.copy.id, id_) for scope in scopes for id_ in scope.filter.customers or ()]
    native_ids = {native_id for _, native_id in pairs}
    indexed = in_copies & _is_among(customer_id, native_ids)
    if len(pairs) == len(scopes) * len(native_ids):
        return indexed
    return indexed & tuple_(copy_id, customer_id).in_(pairs)  # Two sources may use the same id.


# Conditions on an invoice's columns


def holds(condition: Condition, today: date) -> Where:
    """Returns SQL that is true only where the condition surely holds."""
    column = invoices.c[condition.field.name]
    match condition:
        case OneOf(values=values):
            return _is_among(column, values)
        case Between(low=low, high=high):
            return and_(column >= low, column <= high)  # PostgreSQL takes no COLLATE in BETWEEN.
        case Contains(spellings=spellings):
            return or_(*(column.contains(text, autoescape=True) for text in spellings))
        case Since(is_reached=True):
            return column <= today.toordinal()
        case Since(perhaps=perhaps):
            return invoices.c[(perhaps or condition.field).name] > today.toordinal()


def is_undecided(condition: Condition, today: date) -> Where | None:
    """Returns SQL that is true where the condition is undecided, or None if it never is."""
    column, day = invoices.c[condition.field.name], today.toordinal()
    match condition:
        case OneOf(undecided=str() as undecided):
            return column == undecided
        case Since(perhaps=perhaps) if perhaps is not None:
            return (column > day) & (invoices.c[perhaps.name] <= day)
    return column.is_(None) if column.nullable else None


def _is_among(column: ColumnElement[Any], values: Collection[object]) -> Where:
    return column == next(iter(values)) if len(values) == 1 else column.in_(sorted(values, key=str))


# Search


def has_word(text: ColumnElement[Any], word: str) -> Where:
    forms = search_spellings(word)
    return or_(*(and_(*(text.contains(p, autoescape=True) for p in form)) for form in forms))


def row_has_text(scope: Scope) -> Where:
    return exists().where(texts.c.entry_id == invoices.c.entry_id, *_text_conditions(scope))


def select_text_matches(connection: Connection, scopes: Sequence[Scope]) -> Select[Any]:
    """Selects the entries, with their copies, that have a group's words and email address."""
    scope, copy_ids = scopes[0], [scope.copy.id for scope in scopes]
    rows = select(texts.c.entry_id, texts.c.copy_id)
    if scope.is_for_customer:  # Neither the work nor its time may depend on others' invoices.
        readable = select(invoices.c.entry_id).correlate(None)
        readable = readable.where(owned_by(invoices, scopes), *scope.shared_conditions())
        return rows.where(texts.c.entry_id.in_(readable), *_text_conditions(scope))
    in_text = _select_by_index(
        connection, scopes, rows.where(*_text_conditions(scope, with_references=False))
    )
    if not scope.filter.words:
        return in_text
    values = [value for word in scope.filter.words for value in references_meant_by(word)]
    referred_to = select(references.c.entry_id).where(
        references.c.value.in_(values), references.c.copy_id.in_(copy_ids)
    )
    by_reference = rows.where(texts.c.entry_id.in_(referred_to), *_text_conditions(scope))
    return select(union(in_text, by_reference).subquery())


def _select_by_index(
    connection: Connection, scopes: Sequence[Scope], query: Select[Any]
) -> Select[Any]:
    scope, copy_ids = scopes[0], [scope.copy.id for scope in scopes]
    phrases = _index_query(scope.filter.words) if scope.filter.customer_email is None else None
    if not phrases or connection.dialect.name != "sqlite":  # PostgreSQL finds its index by itself.
        return query.where(texts.c.copy_id.in_(copy_ids))
    rowid = _search_index.c.rowid
    entry_id = rowid.bitwise_and((1 << SEARCH_COPY_SHIFT) - 1)
    return query.join_from(_search_index, texts, texts.c.entry_id == entry_id).where(
        _search_index.c.mirror_search.match(phrases),
        rowid >= min(copy_ids) << SEARCH_COPY_SHIFT,
        rowid < (max(copy_ids) + 1) << SEARCH_COPY_SHIFT,
        # Adding zero keeps SQLite from reading whole copies through the index on their id.
        (texts.c.copy_id + literal_column("0")).in_(copy_ids),
    )


def _text_conditions(scope: Scope, *, with_references: bool = True) -> Iterator[Where]:
    if (address := scope.filter.customer_email) is not None:
        yield texts.c.email == email if (email := fold_email(address)) else false()
    for word in scope.filter.words:
        is_in_text = has_word(texts.c.text, word)
        yield is_in_text | _has_reference(scope, word) if with_references else is_in_text


def _has_reference(scope: Scope, word: str) -> Where:
    found = exists().where(
        references.c.entry_id == texts.c.entry_id, references.c.value.in_(references_meant_by(word))
    )
    return found.where(~references.c.is_staff_only) if scope.is_for_customer else found


def _index_query(words: Sequence[str]) -> str | None:
    """Asks FTS5 for the trigrams of all words in their first spelling, or all in their last."""
    spellings = [search_spellings(word) for word in words]
    choices = [_trigrams([piece for forms in spellings for piece in forms[at]]) for at in (0, -1)]
    if not all(choices):
        return None
    # Within the quotes of FTS5, no character is an operator.
    each = (" AND ".join('"' + one.replace('"', '""') + '"' for one in found) for found in choices)
    return " OR ".join(dict.fromkeys(each))


def _trigrams(words: Sequence[str]) -> list[str]:
    """A word of one or two characters has no trigram, and is found by reading every text."""
    found = dict.fromkeys(word[at : at + 3] for word in words for at in range(len(word) - 2))
    return list(found)[:: len(found) // MAX_TRIGRAMS + 1]


# Email addresses


class EmailMatches(NamedTuple):
    customers: Mapping[str, frozenset[str]]
    """These are the native ids of the customers who have the address, by source."""
    unconfirmed: frozenset[str]
    """In these sources a further customer seems to have the address, and is being read again."""


def select_customers_with_email(copy_ids: Collection[int], email: str | None) -> Select[Any]:
    """Selects the ids of the customers whose newest invoice has this folded address."""
    return (
        select(customers.c.customer_id)
        .join_from(texts, customers, customers.c.entry_id == texts.c.entry_id)
        .where(texts.c.copy_id.in_(copy_ids), texts.c.email == email if email else false())
    )


def match_email(connection: Connection, sources: Mapping[int, str], email: str) -> EmailMatches:
    """Matches a folded address in the copies that `sources` names by their ids."""
    query = (
        select_customers_with_email(sources, email)
        .join(entries, entries.c.id == customers.c.entry_id)
        .add_columns(customers.c.copy_id, entries.c.is_email_unconfirmed | _is_unclear(email))
    )
    found, unconfirmed = defaultdict(set), set()
    for customer_id, copy_id, is_unconfirmed in connection.execute(query):
        if is_unconfirmed:
            unconfirmed.add(sources[copy_id])
        else:
            found[sources[copy_id]].add(customer_id)
    if not found:  # It may be the address of a customer whose record could not be read.
        lacking = select(invoices.c.copy_id).where(
            invoices.c.copy_id.in_(sources), is_true(invoices.c.lacks_customer)
        )
        unconfirmed.update(sources[copy_id] for copy_id in connection.scalars(lacking.distinct()))
    return EmailMatches({k: frozenset(ids) for k, ids in found.items()}, frozenset(unconfirmed))


def _is_unclear(email: str) -> ColumnElement[bool]:
    """Holds for a customer with several addresses whose newest invoice may be an unreadable one."""
    failed, other = entries.alias(), texts.alias()
    has_unreadable = exists().where(
        failed.c.copy_id == customers.c.copy_id,
        failed.c.customer_id == customers.c.customer_id,
        failed.c.problem_code.is_not(None),
        failed.c.content_digest.is_(None),
    )
    has_other_address = exists().where(
        invoices.c.copy_id == customers.c.copy_id,
        invoices.c.customer_id == customers.c.customer_id,
        other.c.entry_id == invoices.c.entry_id,
        other.c.email != email,
    )
    return has_unreadable & has_other_address
