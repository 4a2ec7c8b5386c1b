"""One name for a coordinate reference system, however a format declares it."""

import re
from collections.abc import Mapping
from typing import Any

WGS84 = "EPSG:4326"

_SAME = {"EPSG:4979": WGS84, "EPSG:900913": "EPSG:3857"}
_CODE = re.compile(r"(EPSG|ESRI)\b.*?(\d+)$", re.I)  # such as urn:ogc:def:crs:EPSG::32632
_WKT_SYSTEM = re.compile(r'(?:PROJ|GEOG|GEOD)CR?S\s*\[\s*"([^"]*)"')
_WKT_CODE = re.compile(r'(?:AUTHORITY|ID)\s*\[\s*"(\w+)"\s*,\s*"?(\w+)[^\]]*\]\s*$')


def name_of(declared: Any) -> str | None:
    """Of a code, a URN, WKT, PROJJSON or GeoJSON's `crs`. Heights are not looked at."""
    if isinstance(declared, Mapping):
        if "code" in declared:
            return name_of(f"{declared.get('authority', 'EPSG')}:{declared['code']}")
        horizontal = next(iter(declared.get("components", ())), None)
        members = map(declared.get, ("source_crs", "id", "properties", "name", "href"))
        return name_of(horizontal or next(filter(None, members), None))
    if not declared:
        return None
    text = str(declared).strip()
    if system := _WKT_SYSTEM.search(text):
        code = _WKT_CODE.search(_within_brackets(text[system.end() :]))
        text = f"{code[1]}:{code[2]}" if code else system[1]
    if code := _CODE.search(text):
        text = f"{code[1].upper()}:{code[2]}"
    return WGS84 if re.search(r"CRS:?84|^(GCS_)?WGS[ _](19)?84$", text) else _SAME.get(text, text)


def _within_brackets(text: str) -> str:
    """Up to the bracket that closes the one that is open at the start."""
    depth = 1
    for bracket in re.finditer(r"[\[\]]", text):
        depth += 1 if bracket[0] == "[" else -1
        if not depth:
            return text[: bracket.start()]
    return text
