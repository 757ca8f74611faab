"""The Python interface. It checks what users pass, and keeps the core's immutable values behind plain objects."""

from farflung.library.assignment import Cover, assign, evaluate
from farflung.library.coreset import StreamCoreset, WindowedCoreset
from farflung.library.duplicates import deduplicate
from farflung.library.grouped import GroupedCoreset
from farflung.library.selection import embed, select
from farflung.library.warnings import InputWarning

__all__ = [
    "Cover",
    "GroupedCoreset",
    "InputWarning",
    "StreamCoreset",
    "WindowedCoreset",
    "assign",
    "deduplicate",
    "embed",
    "evaluate",
    "select",
]
