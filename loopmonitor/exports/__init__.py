"""Read historian exports as people really save them. docs/exports.md lists the layouts and the limits."""

from loopmonitor.exports._export import Export
from loopmonitor.exports._options import EXTENSIONS, ReadOptions
from loopmonitor.exports._quality import QualityScheme, good_quality
from loopmonitor.exports._read import read_export, read_frame, read_table
from loopmonitor.exports._zones import local_to_utc

__all__ = [
    "EXTENSIONS",
    "Export",
    "QualityScheme",
    "ReadOptions",
    "good_quality",
    "local_to_utc",
    "read_export",
    "read_frame",
    "read_table",
]
