"""The options that say how to read someone else's channel file."""

from typing import Annotated

import typer

Var = Annotated[
    str | None,
    typer.Option("--var", metavar="NAME", help="The variable to read from a MATLAB or .npz file."),
]
Axes = Annotated[
    str | None,
    typer.Option(
        "--axes",
        metavar="NAMES",
        help="The file's axis order, such as antennas,users,cells (the paper's MATLAB layout).",
    ),
]
Slice = Annotated[
    str | None,
    typer.Option(
        "--slice",
        metavar="INDEX",
        help="The part of the file's array to use, counted from 0: ':,:,12' or antennas=0:16.",
    ),
]
Cells = Annotated[
    int | None,
    typer.Option("--cells", metavar="N", help="Split the antennas and the users into N cells."),
]
SnrDb = Annotated[
    float | None,
    typer.Option(
        "--snr-db", metavar="DB", help="Scale the channel to this mean own-cell SNR per mW."
    ),
]
UsersPerCell = Annotated[
    str | None,
    typer.Option("--users-per-cell", metavar="N,N", help="The users of unequal cells: 3,1."),
]
