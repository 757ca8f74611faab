"""Comparing stored summaries across versions of their format."""

import json


def contents(data):
    """The header and the arrays, without the version and the checksum. What is absent has its default."""
    end = 20 + int.from_bytes(data[12:20], "little")
    header = json.loads(data[20:end], object_hook=lambda one: {key: v for key, v in one.items() if v is not None})
    return {"peaks": [0.0, 0.0]} | header, data[end:-4]
