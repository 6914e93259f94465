"""The flags of `loopmonitor tune`. This module is imported for `--help`, so it stays light."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from loopmonitor.cli import emit_json, json_option, rule_option, say, show_document, system_options, warn

if TYPE_CHECKING:
    from loopmonitor import Plugins


class _Number(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    """A number whose size the numerics can bear. click's own float lets `nan` through."""

    name = "number"

    def __init__(self, low: float = -math.inf, high: float = math.inf, *, zero: bool = False) -> None:
        self.low, self.high, self.zero = low, high, zero

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = click.FLOAT.convert(value, param, ctx)
        if number == 0 and not self.zero:
            self.fail("must not be zero.", param, ctx)
        if number and not 1e-12 <= abs(number) <= 1e12:
            self.fail(f"{value} is not a number of a size between 1e-12 and 1e12.", param, ctx)
        if number < self.low:
            self.fail(f"must be at least {self.low:g}." if self.low else "must not be negative.", param, ctx)
        if number > self.high:
            self.fail(f"must be at most {self.high:g}.", param, ctx)
        return number


class _Numbers(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "numbers"

    def __init__(self, each: _Number, most: int) -> None:
        self.each, self.most = each, most

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        parts = value.split(",") if value.strip() else []
        if len(parts) > self.most:
            self.fail(f"give at most {self.most} numbers.", param, ctx)
        return tuple(self.each.convert(part, param, ctx) for part in parts)


_POSITIVE, _TIME, _ANY = _Number(0), _Number(0, zero=True), _Number(zero=True)


@click.command()
@click.option("--gain", type=_Number(), required=True, help="PV units per OP unit, with its sign.")
@click.option(
    "--lags", type=_Numbers(_TIME, 50), default="", metavar="10,1", help="Time constants in seconds."
)
@click.option("--dead-time", type=_TIME, default=0.0, help="In seconds.")
@click.option("--integrating", is_flag=True, help="The process ramps; the gain is then per second.")
@click.option(
    "--leads", type=_Numbers(_ANY, 4), default="", help="In seconds; negative for inverse response."
)
@click.option("--unstable-lag", type=_POSITIVE, help="T of a further factor 1/(T s - 1).")
@click.option(
    "--kc", type=_Number(), help="Settings to judge: the gain, with its sign, or as --system takes it."
)
@click.option("--ti", type=_TIME, help="The integral time in seconds, or as --system takes it; 0 is off.")
@click.option("--td", type=_TIME, help="The derivative time in seconds, or as --system takes it.")
@click.option("--tf", type=_TIME, help="The filter time, with --system imc.")
@click.option(
    "--ms", type=_Number(1.1, 3), default=1.6, help="Limit on Ms: 1.4 is gentle, 2 tight.  [default: 1.6]"
)
@click.option(
    "--controller",
    type=click.Choice(["auto", "p", "pi", "pid"], case_sensitive=False),
    default="auto",
    help="auto adds derivative only where it earns its place; p needs --rule.",
)
@click.option(
    "--uncertainty",
    type=_Number(0, 90, zero=True),
    default=0.0,
    metavar="PCT",
    help="Error in gain and dead time to allow for.",
)
@click.option("--noise", type=_TIME, help="Standard deviation of PV's noise, in PV units.")
@click.option(
    "--noise-pct", type=_POSITIVE, default=1.0, help="Limit on OP's noise in % of travel.  [default: 1]"
)
@system_options
@click.option("--band", is_flag=True, help="Proportional band in place of gain.")
@click.option(
    "--integral-unit", type=click.Choice(["ms", "s", "min", "repeats/s", "repeats/min"]), help="Of --ti."
)
@click.option("--derivative-unit", type=click.Choice(["ms", "s", "min"]), help="Of --td.")
@click.option("--percent-of-span/--engineering-units", default=None, help="The units of the typed gain.")
@click.option(
    "--op-range", type=_Numbers(_ANY, 2), default="0,100", metavar="LOW,HIGH", help="[default: 0,100]"
)
@rule_option
@click.option("--any-range", is_flag=True, help="Use the rule outside the range that it was made for.")
@click.option(
    "--closed-loop-time", type=_POSITIVE, help="Lambda in seconds, for simc, imc and pole-placement."
)
@click.option(
    "--gain-margin", type=_Number(1.01, 100), default=3.0, help="For the rule margins.  [default: 3]"
)
@click.option(
    "--phase-margin", type=_Number(1, 89), default=60.0, help="For the rule margins.  [default: 60]"
)
@click.option(
    "--damping",
    type=_Number(0.1, 10),
    default=1.0,
    help="For pole-placement and averaging-level.  [default: 1]",
)
@click.option(
    "--attenuation", type=_Number(0, 0.99), help="For averaging-level: the share of a cycle to pass on."
)
@click.option("--period", type=_POSITIVE, help="For averaging-level: that cycle's period in seconds.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Write a page with charts here."
)
@json_option
@click.pass_obj
def tune(plugins: Plugins, /, as_json: bool, out: Path | None, **flags: Any) -> None:
    """Suggest settings for a model, and judge given ones.

    The suggestion leaves the least error after a load step, under a limit on Ms.
    """
    from loopmonitor import write_document
    from loopmonitor_tuning._advice._tune import tune_model

    result = tune_model(flags, plugins)
    if as_json:
        emit_json(result.to_json())
    else:
        show_document(result.document(charts=False))
    for warning in result.warnings:
        warn(warning)
    if out:
        for path in write_document(result.document(charts=True), out, plugins=plugins):
            say(f"Wrote {path}")
