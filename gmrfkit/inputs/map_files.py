"""Maps in files, which GeoPandas reads."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from gmrfkit.errors import ModelError, some

_ENDINGS = (".gpkg", ".shp", ".geojson", ".fgb", ".zip")


def is_map_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _ENDINGS


def read_map(path: str | os.PathLike[str]) -> Any:
    """A GeoDataFrame. Of several layers, the only one that has polygons."""
    name = os.fspath(path)
    try:
        import geopandas
    except ImportError:
        raise ModelError(f'reading {name!r} needs GeoPandas. Install the extra "geo" of gmrfkit.') from None
    if not Path(name).is_file():  # GDAL would also fetch an address
        raise ModelError(f"there is no map file {name!r}.")
    try:
        layers = geopandas.list_layers(name)
        kinds = layers["geometry_type"].fillna("")
        own = layers["name"][kinds.str.contains("Polygon|Unknown") | (len(layers) == 1)].tolist()
        table = geopandas.read_file(name, layer=own[0]) if len(own) == 1 else None
    except Exception as error:  # each driver has errors of its own
        raise ModelError(f"cannot read {name!r} as a map: {error}") from None
    if table is None:
        raise ModelError(
            f"{name!r} has the layers {some(layers['name'])}. Save the one with the areas as a file of its own."
        )
    if not isinstance(table, geopandas.GeoDataFrame):
        raise ModelError(f"{name!r} has no geometries.")
    return table
