import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.model.errors import BadUserInput
from gateway.model.ids import global_id, is_native_id, parse_global_id

names = st.text(min_size=1, max_size=30).filter(is_native_id)


@given(names, names)
def test_any_source_and_id_come_back(source, native_id):
    assert parse_global_id("Invoice", global_id("Invoice", source, native_id)) == (
        source,
        native_id,
    )


def test_the_format_that_clients_have_stored_does_not_change():
    assert global_id("Invoice", "shop", "a:b%c") == "SW52b2ljZTpzaG9wOmElM0FiJTI1Yw"
    assert parse_global_id("Customer", "Q3VzdG9tZXI6c2hvcDox") == ("shop", "1")


@pytest.mark.parametrize(
    "text",
    ["", "x", "!!!", "é", global_id("Customer", "s", "1"), global_id("Invoice", "s", "..")],
)
def test_what_is_not_an_invoices_id_is_refused(text):
    with pytest.raises(BadUserInput):
        parse_global_id("Invoice", text)
