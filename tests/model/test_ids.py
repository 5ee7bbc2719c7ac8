import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.model.errors import BadUserInput
from gateway.model.ids import global_id, is_native_id, parse_global_id

names = st.text(min_size=1, max_size=30).filter(is_native_id)


@given(names, names)
def test_a_global_id_round_trips_any_source_and_native_id(source, native_id):
    assert parse_global_id(("Invoice",), global_id("Invoice", source, native_id)).key == (
        source,
        native_id,
    )


def test_the_global_id_format_does_not_change():
    assert global_id("Invoice", "shop", "a:b%c") == "SW52b2ljZTpzaG9wOmElM0FiJTI1Yw"
    assert parse_global_id(("Customer",), "Q3VzdG9tZXI6c2hvcDox").key == ("shop", "1")


@pytest.mark.parametrize(
    "text",
    ["", "x", "!!!", "é", global_id("Customer", "s", "1"), global_id("Invoice", "s", "..")],
)
def test_text_that_is_no_invoice_id_is_refused(text):
    with pytest.raises(BadUserInput):
        parse_global_id(("Invoice",), text)
