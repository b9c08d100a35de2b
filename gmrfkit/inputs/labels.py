"""Matching the labels in the data with those of a term's nodes, by value and whatever their type."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from gmrfkit.arrays import Array


def as_labels(values: Any) -> pd.Index:
    """Plain labels without missing values: whole numbers are integers, and categories are their values."""
    labels = pd.Index(values, tupleize_cols=False).rename(None)
    if isinstance(labels, pd.CategoricalIndex):
        labels = as_labels(labels.categories).take(labels.codes)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind in "fiu":
        floats = labels.to_numpy(dtype=float)
        if labels.dtype.kind != "f":
            return pd.Index(labels.to_numpy(dtype=np.int64))
        whole = ((floats == np.round(floats)) & (np.abs(floats) < 2**53)).all()
        return pd.Index(floats.astype(np.int64) if whole else floats)
    return labels


def match(known: pd.Index, wanted: pd.Index) -> Array:
    """The place in `known` of each of `wanted`, or -1.

    What finds no equal is compared as text, and then as numbers ("01001" and 1001), where that is one-to-one.
    """
    places = known.get_indexer(wanted)
    if known.dtype.kind == wanted.dtype.kind == "i":
        return places
    readings: list[Callable[[Any], Hashable]] = [_as_text, _as_number]
    both_numeric = known.dtype.kind in "fi" and wanted.dtype.kind in "fi"
    for read in [_as_number] if both_numeric else readings:
        if (places >= 0).all():
            break
        lookup = {read(label): place for place, label in enumerate(known)}
        codes, distinct = wanted.factorize()
        keys = [read(label) for label in distinct]
        if len(lookup) == len(known) and len(set(keys)) == len(keys):
            places = np.where(places >= 0, places, np.array([lookup.get(key, -1) for key in keys])[codes])
    return places


def as_text(column: Any, missing: str | None = None) -> Array:
    """Each value as R's `as.character` spells it."""
    codes, distinct = pd.factorize(column)
    texts = []
    for label in distinct:
        if isinstance(label, bool | np.bool_):
            texts.append(str(label).upper())
        elif isinstance(label, float):
            texts.append(f"{label:.15g}")
        else:
            texts.append(unicodedata.normalize("NFC", str(label).removesuffix(" 00:00:00")))
    return np.array([*texts, missing], dtype=object)[codes]


def _as_text(label: Any) -> str:
    return unicodedata.normalize("NFC", str(label)).strip()


def _as_number(label: Any) -> Hashable:
    if isinstance(label, numbers.Integral):
        return int(label)
    try:
        number = float(label)
    except (TypeError, ValueError):
        return _as_text(label)
    # Twelve digits let 0.1 + 0.2 find 0.3.
    return number if number.is_integer() else float(f"{number:.12g}")
