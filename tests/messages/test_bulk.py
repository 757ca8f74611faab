"""Cutting vectors out and msgspec change the speed, and nothing else."""

import json
import struct
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farflung.messages.fields import Fields
from farflung.messages.points.json_bulk import BulkParser, parse_alike
from farflung.messages.points.json_vectors import VectorCutter
from tests.messages.decoding import decode, reasons, story

NAMED = {"id": "sku", "vector": "e", "category": "tag", "score": "stars"}
KEYS = [b"id", b"vector", b"category", b"categories", b"score", b"payload", b"other", b"\\u0069d", b"\xff", b"\\ud800"]
KEYS += [name.encode() for name in NAMED.values()]
# As text, since the two differ over spellings that no encoder would choose.
ODD = [
    *b"null true 0 -0 -0.0 01 1. .5 +1 1e 1E5 1e999 1e-999 NaN -Infinity 9007199254740993 [] {} [1,] {,} tru".split(),
    *(str(number).encode() for number in (2**63, -(2**63) - 1, 2**64 + 2049, 2**128, 10**30 + 1, 10**400)),
    *rb'"" "a" "\ud800" "\udc00" "\ud800\u0041" "\ud83d\ude00" "\u0000" "\x" "\u12" "AACAPwAAAEA="'.split(),
    *(
        b'"\xff"',
        b'"\xed\xa0\x80"',
        b'"\n"',
        b'"\x7f"',
        b"\x0c1",
        b'{"a":1,"b":2,"a":3}',
        b'{"indices":[1],"values":[2]}',
    ),
    *(b"[" * depth + b"]" * depth for depth in (188, 199, 200, 201, 2000)),
    *(b'"' + "é".encode() * length + b'"' for length in (1024, 1025)),
    *(b"1" * 4400, b"1" * 4400 + b".0e-4399", b"0." + b"1" * 4400, b"[" + b"1," * 1000 + b"1]"),
]
NUMBERS = (st.floats() | st.integers()).map(lambda number: json.dumps(number).encode())
DECIMALS = st.from_regex(rb"-?[1-9][0-9]{0,25}\.[0-9]{1,25}(e-?[0-9]{1,2})?", fullmatch=True)
SINGLE = st.sampled_from(ODD) | NUMBERS | DECIMALS
VALUES = SINGLE | st.tuples(SINGLE, SINGLE).map(lambda pair: b"[%b,%b]" % pair)


def message(pairs, fields):
    usual = [(fields.get("vector", "vector").encode(), b"[1,2]"), (fields.get("category", "category").encode(), b'"a"')]
    return b"{%b}" % b",".join(b'"%b":%b' % pair for pair in usual + pairs)


def assert_both_agree(messages, fields):
    quick, careful = (decode(*messages, fast=fast, **fields) for fast in (True, False))
    assert (repr(story(quick)), reasons(quick)) == (repr(story(careful)), reasons(careful))


@pytest.mark.parametrize("fields", [{}, NAMED], ids=["usual", "named"])
def test_the_bulk_parser_does_take_ordinary_messages(fields):
    value = message([(b"other", '"é"'.encode()), (b"payload", b'{"text":"%b"}' % (b"x" * 5000))], fields)
    messages, vectors = VectorCutter.of(Fields(**fields), 2).cut([value, None, value])
    assert vectors == [struct.pack("2d", 1, 2), None, struct.pack("2d", 1, 2)]
    assert BulkParser(Fields(**fields)).parse(messages)[1] == [1]


def test_numbers_are_rounded_as_python_rounds_them_and_usual_ones_are_never_declined():
    random = np.random.default_rng(0)
    numbers = random.normal(size=20_000) * 10.0 ** random.integers(-30, 15, 20_000)
    usual = [form % number for number in numbers.tolist() for form in ("%r", "%.6g", "%.18E")]
    with localcontext(prec=19):  # as near as so many digits come to halfway between two floats
        ties = [str((Decimal(number) + Decimal(np.nextafter(number, 0))) / 2) for number in numbers.tolist()]
    texts = usual + ties + [str(2**power + step) for power in range(52, 64) for step in (-1, 0, 1, 2, 3, 512, 1024)]
    vectors = VectorCutter("v", 1).cut([b'{"v" : [ %b\n]}' % text.encode() for text in texts]).vectors
    assert all(vectors[: len(usual)])
    assert [
        text for text, got in zip(texts, vectors, strict=True) if got not in (None, struct.pack("d", float(text)))
    ] == []


def test_base64_is_cut_out_too_and_any_byte_in_it_is_judged_as_by_the_careful_parser():
    text, template = b"AACAPwAAAEA=", b'{"vector":"%b","category":"a"}'
    cut = VectorCutter("vector", 2).cut([template % text, b'{"vector":[1,2]}', template % text[4:]])
    assert cut.messages == [template % b"", b'{"vector":[]}', template % text[4:]]
    assert cut.vectors == [text.decode(), struct.pack("2d", 1, 2), None]
    for place in (0, 5, 11):
        for byte in range(256):
            assert_both_agree([template % (text[:place] + bytes([byte]) + text[place + 1 :]), template % text], {})
    assert_both_agree([(template % text)[:length] for length in range(1, 42)], {})


@pytest.mark.parametrize(
    "other",
    [rb'"vecto\u0072":[]', b'"vector":[]', b'"payload":{"vector":[3,4]}', rb'"id":"\"vector\":[3,4]"', b'"id":"\0"'],
)
def test_only_the_messages_own_vector_is_cut_out(other):
    usual = b'"vector":[1,2],"category":"a"'
    assert_both_agree([b"{%b,%b}" % pair for pair in [(usual, other), (other, usual)]] + [b"{%b}" % usual], {})


@pytest.mark.parametrize("fields", [{}, NAMED], ids=["usual", "named"])
def test_both_parsers_agree_on_every_odd_value_in_every_field(fields):
    vector = fields.get("vector", "vector").encode()
    messages = [
        message([(key, value)], fields)
        for key in KEYS
        if key != vector
        for odd in ODD
        for value in (odd, b"[1,%b]" % odd)
    ]
    # One wild message, long name or odd vector sends its neighbours to the JSON codec too. So those are kept apart.
    assert_both_agree([one for one in messages if parse_alike([one], len(one)) and len(one) < 1000], fields)
    assert_both_agree([one for one in messages if not parse_alike([one], len(one))], fields)
    for one in messages:
        if parse_alike([one], len(one)) and len(one) >= 1000:
            assert_both_agree([one], fields)
    for value in (one for odd in ODD for one in (odd, b"[1,%b]" % odd)):
        assert_both_agree([message([(vector, value)], fields)], fields)


@pytest.mark.parametrize(
    "vectors", ["[1] [2,3,4]", "[1,2,1e308] [3]", "[1] [1e308,2,3]", "[[1,2]] [3,4]", "[1,2,[]] [3,4]", "[1,2,3] 4"]
)
def test_vectors_that_are_wrong_do_not_make_up_for_each_other(vectors):
    assert_both_agree([message([(b"vector", vector.encode())], {}) for vector in vectors.split()], {})


@given(
    st.lists(st.tuples(st.just(b"vector") | st.sampled_from(KEYS), VALUES), max_size=3),
    st.sampled_from([{}, NAMED]),
    st.integers(0, 99),
)
@settings(max_examples=120)
def test_both_parsers_accept_and_reject_the_same_and_give_the_same_points(pairs, fields, cut):
    whole = message(pairs, fields)
    assert_both_agree([whole], fields)
    assert_both_agree([whole[:cut] + whole[cut + 1 :]], fields)
