"""The database of audits, engineers' notes and unsent messages."""

from loopmonitor._store._database import Database
from loopmonitor._store._records import Message, Note, Reading, Run, Trigger
from loopmonitor._store._store import Store
from loopmonitor._store._tables import storable

__all__ = ["Database", "Message", "Note", "Reading", "Run", "Store", "Trigger", "storable"]
