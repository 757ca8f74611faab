import pytest

from farflung.core.errors import InputError
from farflung.messages.typed import seconds


@pytest.mark.parametrize(
    ("text", "expected"),
    [("90", 90), ("0.5", 0.5), ("90s", 90), ("10m", 600), ("1.5h", 5400), (" 1h 30m ", 5400), ("2d", 172_800)],
)
def test_a_length_of_time_is_read_in_seconds(text, expected):
    assert seconds(text) == expected


@pytest.mark.parametrize("text", ["", "0", "0m", "-1h", "1h30", "h", "10ms", "1M", "nan", "1,5h", "9" * 400])
def test_anything_else_is_refused_with_examples(text):
    with pytest.raises(InputError, match="1h30m"):
        seconds(text)
