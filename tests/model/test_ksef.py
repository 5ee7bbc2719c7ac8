import pytest

from gateway.model.ids import is_valid_ksef_number


@pytest.mark.parametrize(
    ("number", "verdict"),
    [
        # The valid ones are the Ministry of Finance's examples, from CIRFMF/ksef-docs.
        ("5265877635-20250826-0100001AF629-AF", True),
        ("5265877635-20250925-010020A0A242-0A", True),
        ("5265877635-20250826-0100001AF629-AE", False),
        ("5265877635-20250826-0100001af629-af", False),
        ("5265877635-20251326-0100001AF629-AF", False),
        ("5265877635-20250826-010000-1AF629-AF", None),
        ("nonsense", False),
    ],
)
def test_a_ksef_number_is_valid_only_with_the_right_format_and_checksum(number, verdict):
    assert is_valid_ksef_number(number) is verdict
