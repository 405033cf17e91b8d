import pytest

from recorder import credentials
from recorder.errors import UsageError


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    monkeypatch.delenv("READ_KEY", raising=False)
    return tmp_path / "READ_KEY"


def test_a_systemd_credential_is_read_without_its_line_end_and_the_environment_comes_first(systemd, monkeypatch):
    systemd.write_bytes(b"\xef\xbb\xbffrom-systemd\r\n")
    assert credentials.read("setting", "READ_KEY") == "from-systemd"
    monkeypatch.setenv("READ_KEY", "from-the-environment")
    assert credentials.read("setting", "READ_KEY") == "from-the-environment"


@pytest.mark.parametrize("content", [None, b" \n", b"two\nlines", "wide".encode("utf-16")])
def test_an_unusable_credential_is_reported_by_its_setting_alone(systemd, content):
    if content is not None:
        systemd.write_bytes(content)
    with pytest.raises(UsageError, match=r"^venues\.x\.api_key_env names") as caught:
        credentials.read("venues.x.api_key_env", "READ_KEY")
    assert not [text for text in ("READ_KEY", "lines", "wide") if text in str(caught.value)]


def test_a_placeholder_for_a_credential_does_not_blank_out_market_data():
    assert credentials.hide(b'{"ticks":[10]}', ["k", "10", None]) == b'{"ticks":[10]}'
