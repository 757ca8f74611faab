"""`farflung inspect`"""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from farflung.cli.report import AsJson, print_table
from farflung.cli.terminal import printable
from farflung.core.errors import InputError


def inspect(
    state_dir: Annotated[Path, typer.Argument(help="A service's --state-dir.")], as_json: AsJson = False
) -> None:
    """It changes nothing, so the service may be running.

    Example: farflung inspect farflung-state
    """
    from farflung.state.store import inventory

    if not state_dir.is_dir():
        raise InputError(f"{state_dir} is not a folder. Give the --state-dir of a service.")
    if not os.access(state_dir, os.R_OK | os.X_OK):
        raise InputError(f"{state_dir} is closed to this user. Run the command as the user who runs the service.")
    entries = inventory(state_dir)
    if as_json:
        print(json.dumps({"checkpoints": entries}))
    elif not entries:
        print(f"{printable(state_dir)} holds no checkpoints.")
    else:
        print_table(
            [
                {name: value for name, value in entry.items() if name not in ("settings", "topic_id")}
                for entry in entries
            ]
        )
        for settings in dict.fromkeys(json.dumps(entry["settings"]) for entry in entries if "settings" in entry):
            print(f"\nSettings: {settings}")
