"""A few loops written down by formula, and throw-away plugins, for tests of the host and the reports."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from loopmonitor import hookimpl

START = pd.Timestamp("2026-03-14", tz="UTC")
# Every character that some page, file system or spreadsheet would like to interpret.
NASTY = [
    "</script><img src=x onerror=alert(1)>",
    "../../up",
    "=1+1",
    "CON",
    "con",
    "a\"b'c",
    "Temp\u00e9 \u6e29\u5ea6",
]


def plant_frame(names=("FIC101", "TIC202"), samples=600, cycling=()):
    """Quiet loops under PI control at 5 s; those in `cycling` carry a sine of 200 s."""
    time = 5.0 * np.arange(samples)
    columns = {}
    for seed, name in enumerate(names):
        error = np.random.default_rng(seed).normal(0, 0.1, samples)
        if name in cycling:
            error += 2 * np.sin(2 * np.pi * time / 200)
        columns |= {
            f"{name}.PV": 50 - error,
            f"{name}.SP": np.full(samples, 50.0),
            f"{name}.OP": 45 + 0.3 * error + 0.03 * np.cumsum(error),
            f"{name}.MODE": ["AUTO"] * samples,
        }
    return pd.DataFrame(columns, index=pd.Index(START + pd.to_timedelta(time, unit="s"), name="time"))


def write_plant(folder, extra="", **frame):
    """export.csv, and a plant.toml that ends with `extra`."""
    plant_frame(**frame).to_csv(folder / "export.csv")
    path = folder / "plant.toml"
    path.write_text(f'[sources.export]\nconnector = "csv"\npath = "export.csv"\n{extra}', encoding="utf-8")
    return path


def plugin(**hooks):
    """A plugin whose hooks return these lists: `plugin(register_reporters=[...])`."""

    def returning(items):
        return hookimpl(lambda: items)

    return SimpleNamespace(__name__="throwaway", **{name: returning(items) for name, items in hooks.items()})


def install_module(folder, name, source):
    """Make `source` a plugin for any process that has `folder` on its path."""
    (folder / f"{name}.py").write_text(source, encoding="utf-8")
    info = folder / f"{name}-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n", encoding="utf-8")
    (info / "entry_points.txt").write_text(f"[loopmonitor]\n{name} = {name}\n", encoding="utf-8")
