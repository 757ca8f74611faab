"""Ruling out pairs of long dense vectors before they are measured. Screens only skip work: no result depends on them.

ShortScreen      8 bits, on the leading principal axes     for one small limit and very many pairs
GridScreen       8 bits                                    where the processor has the instructions
ProductScreen    float32                                   anywhere, and where the others decide too little
"""

from farflung.core.space.screen.sieve import Batch, Sieve

__all__ = ["Batch", "Sieve"]
