"""The flags of every command that reads files: one for each field of `ReadOptions`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

_SCHEMES = ["opc_da", "opc_ua", "wonderware", "wincc", "ip21", "phd", "ignition", "factorytalk", "ignore"]

READ_OPTIONS: list[Callable[[Any], Any]] = [
    click.option("--time", metavar="COLUMN", help="The column of times."),
    click.option("--pv", metavar="COLUMN", help="The measurement, in a file of one loop."),
    click.option("--sp", metavar="COLUMN", help="Its setpoint."),
    click.option("--op", metavar="COLUMN", help="Its controller output."),
    click.option("--mode", metavar="COLUMN", help="Its controller mode."),
    click.option("--sample-time", type=float, metavar="SECONDS", help="Time between rows, with no clock."),
    click.option("--timezone", metavar="ZONE", help="Zone of times that name none, such as Europe/Berlin."),
    click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."),
    click.option(
        "--time-unit",
        type=click.Choice(["ms", "s", "min", "h", "d", "excel"]),
        help="Unit of a numeric time column.",
    ),
    click.option("--encoding", metavar="NAME", help="Code page of a file that is not Unicode: cp1251."),
    click.option("--delimiter", metavar="MARK", help="The mark between columns, or tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--quality",
        type=click.Choice(_SCHEMES),
        metavar="SCHEME",
        help=f"What a numeric quality column means: {', '.join(_SCHEMES)}.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--header-row", type=int, metavar="LINE", help="The line with the columns' names."),
    click.option("--tag-column", metavar="COLUMN", help="The tag names, in a file of a row a sample."),
    click.option("--value-column", metavar="COLUMN", help="The values in such a file."),
]
