"""The command line, and what a plugin's subcommand needs to look like the rest. Importing it is cheap."""

from loopmonitor.cli._main import main
from loopmonitor.cli._options import file_options, json_option
from loopmonitor.cli._output import emit_json, say, show_document, warn
from loopmonitor.cli._tuning_options import rule_option, system_options

__all__ = [
    "emit_json",
    "file_options",
    "json_option",
    "main",
    "rule_option",
    "say",
    "show_document",
    "system_options",
    "warn",
]
