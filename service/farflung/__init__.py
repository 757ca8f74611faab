"""The k most different, or most representative, items of an endless stream, under category quotas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from farflung.core.data.bits import Bits
    from farflung.core.engine.answer import Answer
    from farflung.core.engine.duplicates import Duplicates
    from farflung.core.engine.evaluation import Evaluation
    from farflung.core.errors import InputError
    from farflung.core.matroids import Laminar, Oracle, Partition, Quotas, Transversal, Uniform
    from farflung.kafka.client import Client
    from farflung.kafka.errors import BrokerError
    from farflung.library import (
        Cover,
        GroupedCoreset,
        InputWarning,
        StreamCoreset,
        WindowedCoreset,
        assign,
        deduplicate,
        embed,
        evaluate,
        select,
    )

__version__ = "0.3.0"
__all__ = [
    "Answer",
    "Bits",
    "BrokerError",
    "Client",
    "Cover",
    "Duplicates",
    "Evaluation",
    "GroupedCoreset",
    "InputError",
    "InputWarning",
    "Laminar",
    "Oracle",
    "Partition",
    "Quotas",
    "StreamCoreset",
    "Transversal",
    "Uniform",
    "WindowedCoreset",
    "assign",
    "deduplicate",
    "embed",
    "evaluate",
    "select",
]

_HOMES = {
    "Answer": "core.engine.answer",
    "Bits": "core.data.bits",
    "Cover": "library",
    "GroupedCoreset": "library",
    "assign": "library",
    "BrokerError": "kafka.errors",
    "Client": "kafka.client",
    "InputError": "core.errors",
    "StreamCoreset": "library",
    "WindowedCoreset": "library",
    "select": "library",
    "deduplicate": "library",
    "Duplicates": "core.engine.duplicates",
    "embed": "library",
    "evaluate": "library",
    "Evaluation": "core.engine.evaluation",
    "InputWarning": "library",
} | dict.fromkeys(["Laminar", "Oracle", "Partition", "Quotas", "Transversal", "Uniform"], "core.matroids")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that commands which only talk to Kafka start without numba.
    if name not in _HOMES:
        raise AttributeError(f"module 'farflung' has no attribute {name!r}")
    return getattr(import_module(f"farflung.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
