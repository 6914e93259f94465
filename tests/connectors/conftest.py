import pytest

from source_rig import csv_verdicts


@pytest.fixture(scope="session")
def from_csv(tmp_path_factory):
    """The verdicts on `source_rig.plant` when it is read from a file."""
    return csv_verdicts(tmp_path_factory.mktemp("export"))
