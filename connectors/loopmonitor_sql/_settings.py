"""The keys of a source whose connector is `sql`."""

from __future__ import annotations

import re
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, SecretStr, field_validator, model_validator

from loopmonitor import Section
from loopmonitor.exports import QualityScheme

LayoutName = Literal["long", "wide", "query", "ignition", "factorytalk", "kepware", "recorder"]
TimeFormat = Literal[
    "timestamp", "iso", "epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "filetime", "excel", "julian"
]

_NOT_CODE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\[[^]]*]|--[^\n]*|/\*(?!!).*?\*/""", re.DOTALL)
_WRITES = re.compile(
    r"(?i);|\b(insert|update|delete|merge|into|drop|alter|create|truncate|grant|exec|execute|commit)\b"
)


class Columns(Section):
    """The columns of the table of samples. One that is left out is recognised by its name."""

    tag: str | None = None
    time: str | None = None
    value: str | None = None
    text: str | None = Field(default=None, description="Holds the sample where `value` is NULL.")
    quality: str | None = None
    milliseconds: str | None = Field(default=None, description="Added to `time`.")
    order: str | None = Field(
        default=None, description="Rises as rows are written; it sorts out autumn's two hours."
    )


class TagColumns(Section):
    """The columns of the table that names the tags."""

    id: str | None = None
    name: str | None = None
    description: str | None = None
    units: str | None = None
    path: str | None = None


class SqlSettings(Section):
    url: SecretStr
    password: SecretStr | None = Field(default=None, description="Apart from the URL, it needs no escaping.")
    layout: LayoutName | None = Field(default=None, description="By default recognised from the tables.")
    db_schema: str | None = Field(default=None, alias="schema")
    table: str | None = None
    columns: Columns = Field(default_factory=Columns)
    tag_table: str | None = None
    tag_columns: TagColumns = Field(default_factory=TagColumns)
    text_table: str | None = Field(
        default=None, description="A second table like `table`, for the text tags."
    )
    gateway: str | None = Field(
        default=None, description="Which Ignition gateway, where several share a database."
    )
    query: str | None = None
    tags_query: str | None = None
    time_format: TimeFormat | None = Field(default=None, description="By default judged from the first rows.")
    timezone: str | None = Field(
        default=None, description="Of times that name no zone; by default the plant's."
    )
    local_epoch: bool = Field(
        default=False, description="Epoch or FILETIME numbers count local time, not UTC."
    )
    quality: QualityScheme | None = None
    stepped: bool = Field(
        default=False, description="Every change is stored, and every outage marked with a NULL."
    )
    lookback_days: float | None = Field(
        default=None,
        ge=0,
        le=36500,
        description="How far back to seek the last value: 3650, but 10 for a query, which fetches it all.",
    )
    timeout_s: float = Field(
        default=120.0, gt=0, le=86400, description="The longest wait for a query's next rows."
    )
    retries: int = Field(
        default=2, ge=0, le=10, description="Enough for a dropped connection, not for an outage."
    )
    tags_per_query: int = Field(
        default=128, ge=1, le=900, description="Oracle takes at most 1,000 in a list."
    )
    hours_per_query: float = Field(default=24.0, gt=0, description="Short queries hold no locks for long.")
    pause_s: float = Field(
        default=0.0, ge=0, le=600, description="A rest before each query, for a busy historian."
    )
    max_rows: int = Field(default=100_000_000, ge=1, description="Of one read; about 3 GB of memory.")

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        if not re.match(r"\w[\w+]*://", url.get_secret_value().strip()):
            raise ValueError("write it like postgresql://user@host/database or sqlite:///history.db")
        return url

    @field_validator("timezone")
    @classmethod
    def _check_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown time zone {name!r}; write it like Europe/Berlin") from None
        return name

    @field_validator("query", "tags_query")
    @classmethod
    def _check_only_reads(cls, query: str) -> str:
        query = query.strip().rstrip(";")
        code = _NOT_CODE.sub(" ", query)
        if not re.match(r"(?i)[\s(]*(select|with)\b", code) or _WRITES.search(code):
            raise ValueError("must be one SELECT that only reads")
        return query

    @model_validator(mode="after")
    def _check_query(self) -> Self:
        if self.layout not in (None, "query") and (self.query or self.tags_query):
            raise ValueError(f'layout = "{self.layout}" takes no query; set layout = "query"')
        if self.layout == "query" or self.query or self.tags_query:
            found = parameters(self.query or "")
            if found not in ({"start", "end", "tags"}, {"start", "end", "tag"}):
                raise ValueError(
                    "`query` must use the parameters :start, :end, and :tags or :tag, "
                    "outside quotes, and no others"
                )
        return self


def parameters(query: str) -> set[str]:
    return set(re.findall(r"(?<![:\w\\]):(\w+)", _NOT_CODE.sub(" ", query)))


def with_literal_colons(query: str) -> str:
    """`query` with the colons in its strings and comments escaped, lest they be taken for parameters."""
    return _NOT_CODE.sub(lambda part: re.sub(r"(?<![:\w\\]):(?=\w)", r"\\:", part[0]), query)
