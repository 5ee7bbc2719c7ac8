import pytest

from gateway import ConfigError
from gateway.config.environment import read_env_file

TEXT = """\
# A comment
PLAIN=zażółć  # and another

export SPACED = "two words"
LITERAL='${PLAIN} #1'
JOINED=${PLAIN}/${REAL}
REAL=ignored
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / ".env").write_bytes(text.encode(encoding))
        return read_env_file(tmp_path / ".env", {"REAL": "real"})

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_an_env_file_reads_the_same_in_any_encoding_and_line_ending(read, encoding, newline):
    assert read(TEXT.replace("\n", newline), encoding) == {
        "PLAIN": "zażółć",
        "SPACED": "two words",
        "LITERAL": "${PLAIN} #1",
        "JOINED": "zażółć/real",
    }


@pytest.mark.parametrize(
    "line",
    [
        "KEY: made-up",
        'KEY="made-up',
        "made-up",
        "set KEY=made-up",
        "$env:KEY='made-up'",
        "KEY=made-up\0",
        "KEY=${UNSET}",
    ],
)
def test_a_line_that_cannot_be_read_is_named_and_not_quoted(read, line):
    with pytest.raises(ConfigError, match=r"\.env: line 3: ") as raised:
        read(f"A=1\n\n{line}\n")
    assert "made-up" not in str(raised.value).partition(".env")[2]
