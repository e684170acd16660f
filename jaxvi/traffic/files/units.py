"""Units of length and speed, and a test of whether a file's lengths can be in the stated one."""

import re
from typing import NamedTuple

import numpy as np

from jaxvi.traffic._types import Positions
from jaxvi.traffic.files.links import Links
from jaxvi.traffic.files.text import Column

_METRES = {
    **dict.fromkeys(["mi", "mile", "miles"], 1609.344),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1000.0),
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["yd", "yard", "yards"], 0.9144),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
}
_IN_AN_HOUR = {
    **dict.fromkeys(["h", "hr", "hour"], 1),
    **dict.fromkeys(["min", "minute"], 60),
    **dict.fromkeys(["s", "sec", "second"], 3600),
}
_SHORT_SPEEDS = {
    "mph": "mi/h",
    "kph": "km/h",
    "kmh": "km/h",
    "kmph": "km/h",
    "mps": "m/s",
    "fps": "ft/s",
}
# The median link of a road network lies between these lengths, in metres.
_SHORTEST, _LONGEST = 1.0, 250_000.0
_MOST_WINDING = 500  # times the straight line; metres that are read as kilometres give 1000
_METRES_IN_A_DEGREE = 111_200


class Units(NamedTuple):
    """The metres in a unit of length, and the metres per hour in a unit of speed."""

    length: float
    speed: float

    @staticmethod
    def of(
        length: Column | None, speed: Column | None, own_length: str | None, own_speed: str | None
    ) -> "Units":
        """Take each unit from the user, else from the file, else from the file's other unit."""
        metres, per_hour = _length(own_length, "length_unit"), _speed(own_speed, "speed_unit")
        stated = _length(length, "") if metres is None or not (speed or per_hour) else None
        per_hour = per_hour or _speed(speed, "") or stated or _METRES["mile"]
        # A speed in miles or kilometres per hour says what the lengths are in; any other does not.
        usual = per_hour if per_hour == _METRES["km"] else _METRES["mile"]
        return Units(metres or stated or usual, per_hour)


def _length(unit: Column | str | None, option: str) -> float | None:
    if unit is None:
        return None
    if (text := _text(unit)) not in _METRES:
        raise _unknown(unit, option, "mile, km, meter, yard or foot")
    return _METRES[text]


def _speed(unit: Column | str | None, option: str) -> float | None:
    if unit is None:
        return None
    text = _SHORT_SPEEDS.get(_text(unit), _text(unit))
    length, _, time = re.sub(r"[ _]?per[ _]?", "/", text).replace(" ", "").partition("/")
    if length not in _METRES or time not in _IN_AN_HOUR:
        raise _unknown(unit, option, "mph, km/h, m/s or ft/s")
    return _METRES[length] * _IN_AN_HOUR[time]


def _text(unit: Column | str) -> str:
    return (unit.cells[0] if isinstance(unit, Column) else str(unit)).strip(" .").casefold()


def _unknown(unit: Column | str, option: str, examples: str) -> ValueError:
    cause = f"{_text(unit)!r} is not a known unit; use {examples}"
    return unit.error(0, cause) if isinstance(unit, Column) else ValueError(f"{option} {cause}")


def doubt_lengths(links: Links, units: Units, positions: Positions, crs: str | None) -> str | None:
    """Warn if the lengths cannot be in their unit, and return the warning."""
    column, length = links.column("length"), links.amounts("length", np.nan)
    measured = np.flatnonzero((length > 0) & np.isfinite(length))
    if column is None or not len(measured):
        return None
    link = measured[np.argsort(length[measured])[len(measured) // 2]]
    metres = length.item(link) * units.length
    straight = _median_straight_line(links, positions) if crs in (None, "EPSG:4326") else 0
    if _SHORTEST <= metres <= _LONGEST and not metres > _MOST_WINDING * straight > 0:
        return None
    unit = next(name for name in list(_METRES)[::-1] if _METRES[name] == units.length)
    cause = (
        f"contradicts its unit: the median link would be {length[link]:g} {unit} long, and times "
        "from it wrong. Correct long_length in config.csv, or give the true unit, as in "
        "length_unit='foot' (--length-unit in the command)"
    )
    column.warn(link, cause)
    return str(column.error(link, cause))


def _median_straight_line(links: Links, positions: Positions) -> float:
    """Return the metres between a link's nodes, or 0 unless the positions can be degrees."""
    ends = zip(links.tail.tolist(), links.head.tolist(), strict=True)
    points = np.array(
        [(*positions[a], *positions[b]) for a, b in ends if {a, b} <= positions.keys()]
    )
    if not len(points) or (np.abs(points) > np.array([[180, 90, 180, 90]])).any():
        return 0.0
    x0, y0, x1, y1 = points.T
    degrees = np.hypot((x1 - x0) * np.cos(np.radians(y0)), y1 - y0)
    return float(np.median(degrees)) * _METRES_IN_A_DEGREE
