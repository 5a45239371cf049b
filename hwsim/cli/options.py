"""Options that several commands share."""

from typing import Annotated

from typer import Option

Strict = Annotated[
    bool, Option("--strict", help="Exit 1 if the verdict is inconclusive, or a limit cannot be judged.")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an output's file even if hwsim did not write it.")
]
