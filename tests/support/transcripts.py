"""The `console` blocks of the manual: commands after a `$`, each followed by what it prints."""

import re
from typing import NamedTuple


class Step(NamedTuple):
    command: str
    shown: str
    """`...` stands for any text, and all runs of white space are alike. If nothing is shown, anything will do."""

    def matches(self, output):
        pieces = (re.escape(" ".join(piece.split())) for piece in (self.shown or "...").split("..."))
        return bool(re.fullmatch(".*".join(pieces), " ".join(output.split())))


def steps(text):
    blocks = re.findall(r"^```console\n(.*?)^```", text.replace("\\\n", ""), re.MULTILINE | re.DOTALL)
    pairs = (entry.split("\n", 1) for block in blocks for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:])
    return [Step(" ".join(command.split()), shown) for command, shown in pairs]
