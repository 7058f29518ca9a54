"""Loaders for the tables, signals and counts that only the families use."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.io import loadmat
from sklearn.preprocessing import normalize

from ..data import Domain, Folder, shuffled
from ..download import verified

OCCUPANCY_FILES = {"feb02": "datatest", "feb04": "datatraining", "feb11": "datatest2"}
WILDERNESS_AREAS = {"rawah": 1, "neota": 2, "comanche": 3}
DEFECT_VERSIONS = {"ant": "1.7", "jedit": "4.1", "lucene": "2.4", "poi": "3.0"}
GENES = 2000
EMG_FILES, EMG_GESTURES, EMG_CHANNELS, EMG_WINDOW = 28, 7, 8, 52


def _table(folder: Folder, name: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(verified(folder, name), **options)


def _domain(features: Any, labels: Any) -> Domain:
    return shuffled(np.asarray(features, float), np.array(list(labels)))


def heart(folder: Folder, hospital: str) -> Domain:
    """The nine columns that all hospitals recorded; gaps get the hospital's median."""
    table = _table(folder, f"heart/processed.{hospital}.data", header=None, na_values="?")
    table[3] = table[3].replace(0, np.nan)  # blood pressure
    features = table[[0, 1, 2, 3, 5, 6, 7, 8, 9]]
    return _domain(features.fillna(features.median()), 1 * (table[13] > 0))


def penguins(folder: Folder, sex: str) -> Domain:
    table = _table(folder, "penguins.csv").dropna()
    table = table[table["sex"] == sex]
    return _domain(table.loc[:, "bill_length_mm":"body_mass_g"], table["species"])


def occupancy(folder: Folder, day: str) -> Domain:
    table = _table(folder, f"occupancy/{OCCUPANCY_FILES[day]}.txt")
    return _domain(table.loc[:, "Temperature":"HumidityRatio"], table["Occupancy"])


def covertype(folder: Folder, area: str) -> Domain:
    table = _table(folder, "covertype/train.csv")
    inside = table[f"Wilderness_Area{WILDERNESS_AREAS[area]}"] == 1
    table = table[inside & table["Cover_Type"].isin([1, 2, 5, 7])]
    return _domain(table.iloc[:, 1:11], table["Cover_Type"])


def defects(folder: Folder, project: str) -> Domain:
    table = _table(folder, f"defects/{project}-{DEFECT_VERSIONS[project]}.csv")
    return _domain(np.log1p(table.loc[:, "wmc":"avg_cc"]), 1 * (table["bug"] > 0))


def cytof(folder: Folder, sample: str) -> Domain:
    X, y = (_table(folder, f"cytof/{sample}_baseline{s}.csv", header=None) for s in ("", "_label"))
    return _domain(np.log1p(X), y[0])


def rnamix(folder: Folder) -> tuple[Domain, Domain]:
    """Logarithms of counts per 10,000, for the shared genes that vary most over both protocols."""
    stems = [f"rnamix/RNAmix_{protocol}" for protocol in ("celseq2", "sortseq")]
    counts = [_table(folder, f"{stem}.count.csv.gz") for stem in stems]
    genes = sorted(g for g in counts[0].index.intersection(counts[1].index) if g.startswith("ENSG"))
    logs = [np.log1p(1e4 * normalize(table.loc[genes].T, "l1")) for table in counts]
    varying = np.argsort(-np.concatenate(logs).var(axis=0), kind="stable")[:GENES]
    domains = []
    for stem, table, X in zip(stems, counts, logs, strict=True):
        samples = _table(folder, f"{stem}.metadata.csv.gz").loc[table.columns]
        mixes = samples[["H2228_prop", "H1975_prop", "HCC827_prop"]].to_numpy(float)
        domains.append(_domain(X[:, varying], map(str, mixes.tolist())))
    return domains[0], domains[1]


def music_speech(folder: Folder, noise: str) -> Domain:
    table = np.load(verified(folder, "MSD.npy"))
    table = table[table[:, -1] == int(noise)]
    return _domain(table[:, :-2], table[:, -2].astype(int))


def emg(folder: Folder, recording: str) -> Domain:
    """Four features of each channel, in disjoint windows. `recording` may end in "/Test1"."""
    place = recording if "/" in recording else f"{recording}/training0"
    parts, labels = [], []
    for number in range(EMG_FILES):
        signal = np.fromfile(verified(folder, f"emg/{place}/classe_{number}.dat"), "<i2")
        size = EMG_WINDOW * EMG_CHANNELS
        windows = signal[: len(signal) // size * size].reshape(-1, EMG_WINDOW, EMG_CHANNELS) * 1.0
        slopes = np.diff(windows, axis=1)
        crossings = [np.sum(x[:, 1:] * x[:, :-1] < 0, axis=1) for x in (windows, slopes)]
        parts.append(np.hstack([abs(windows).mean(axis=1), abs(slopes).sum(axis=1), *crossings]))
        labels += [number % EMG_GESTURES] * len(windows)
    return _domain(np.concatenate(parts), labels)


def spam(folder: Folder) -> tuple[Domain, Domain]:
    """Text messages and mail, as logarithms of word counts in rows of unit length."""
    content = loadmat(verified(folder, "da_sm_spam.mat"))
    y, (first, middle, last) = content["y"].ravel(), content["domains"].ravel().astype(int)
    counts = sp.csr_matrix(content["D"], dtype=float)
    X = normalize((counts if counts.shape[0] == len(y) else counts.T.tocsr()).log1p()).toarray()
    y = 1 * (y == y.max())
    return _domain(X[first:middle], y[first:middle]), _domain(X[middle:last], y[middle:last])
