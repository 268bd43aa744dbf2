"""Says, by GEOS, which feature of a GeoJSON file has each of many random places, and has GDAL copy the file
to a GeoPackage.

Usage: oracle.py GEOJSON GEOPACKAGE
Prints a line for each place: latitude, longitude, radius in metres, and the feature's index or -1.
"""

import json
import math
import random
import sys
from typing import Iterator

import fiona
from shapely import affinity
from shapely.geometry import MultiPolygon, Point, mapping, shape
from shapely.geometry.base import BaseGeometry

POINTS = 3000
CIRCLES = 400
METRES_PER_DEGREE = 111_195


def copy(areas: list[BaseGeometry], path: str) -> None:
    schema = {"geometry": "MultiPolygon", "properties": {"ServiceURI": "str"}}
    with fiona.open(path, "w", driver="GPKG", schema=schema, crs="EPSG:4326") as layer:
        layer.writerecords(
            {
                "geometry": mapping(MultiPolygon(getattr(area, "geoms", [area]))),
                "properties": {"ServiceURI": f"sip:{index}@h"},
            }
            for index, area in enumerate(areas)
        )


def places(areas: list[BaseGeometry]) -> Iterator[tuple[float, float, float]]:
    """Half are anywhere in some feature's box, and half are close to a corner, where mistakes would be."""
    dice = random.Random(1)
    for number in range(POINTS + CIRCLES):
        area = dice.choice(areas)
        part = dice.choice(list(getattr(area, "geoms", [area])))
        west, south, east, north = part.bounds
        x, y = dice.uniform(west, east), dice.uniform(south, north)
        if number % 2:
            x, y = (value + dice.uniform(-1e-3, 1e-3) for value in dice.choice(part.exterior.coords))
        if abs(x) < 179:
            yield y, x, 0 if number < POINTS else dice.uniform(50, 5000)


def main() -> None:
    with open(sys.argv[1], encoding="utf-8") as file:
        areas = [shape(feature["geometry"]) for feature in json.load(file)["features"]]
    copy(areas, sys.argv[2])
    boxes = [area.bounds for area in areas]
    for y, x, radius in places(areas):
        place = Point(x, y)
        if radius:
            degrees = radius / METRES_PER_DEGREE
            place = affinity.scale(place.buffer(degrees, 64), 1 / math.cos(math.radians(y)), 1)
        west, south, east, north = place.bounds
        near = [i for i, box in enumerate(boxes) if box[0] <= east and box[2] >= west and box[1] <= north and box[3] >= south]
        shares = [(areas[i].intersection(place).area / place.area if radius else 1.0, i) for i in near if areas[i].intersects(place)]
        best, second = (sorted(shares, reverse=True) + [(0.0, -1)] * 2)[:2]
        # The two sides draw a circle a little differently, so a close contest proves nothing.
        if not shares or best[0] - second[0] > 0.02:
            print(y, x, radius, best[1])


if __name__ == "__main__":
    main()
