"""Where on a person's scalp each channel lies, going by its label and MNE's montages. Nothing else is guessed."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
lazy from mne.channels import get_builtin_montages, make_standard_montage

from ultradian.stream.codec import Array

REGIONS = ("frontal", "central", "posterior", "left temporal", "right temporal")

_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
_EARS = ("A1", "A2", "M1", "M2")
_PATTERN_OF_REGION = {  # the first that matches counts
    "left temporal": r"(?:.*T.*?[13579]|P[79])h?",
    "right temporal": r"(?:.*T.*?[02468]|P8|P10)h?",
    "central": r"(?:FC|FCC|C|CCP|CP)[z\d]+h?",
    "frontal": r"[AF].*",
    "posterior": r".*",
}
_NETS = ("GSN-HydroCel-128", "GSN-HydroCel-256", "biosemi128", "biosemi160", "biosemi256")
_LEAST_SHARE_OF_A_NET = 0.8
_FARTHEST_FROM_A_SITE_DEG = 15  # a net's electrodes on the face and neck lie farther
_WIDEST_BIPOLAR_DEG = 95  # a little over Fpz-Cz
_MIDLINE = 0.1  # as a share of the head's radius
_FEWEST_WITH_A_COMMON_REFERENCE = 3
_FEWEST_COUNTED = 4
_LEAST_REACH = 0.3  # from the vertex, in the units of `seen_from_above`


class Place(NamedTuple):
    """A site of the 10-05 system, or None. `remark` says why not, or what was assumed."""

    site: str | None
    remark: str = ""

    @property
    def region(self) -> str | None:
        patterns = _PATTERN_OF_REGION.items()
        return self.site and next(region for region, pattern in patterns if re.fullmatch(pattern, self.site))


@cache
def _directions(montage: str) -> dict[str, Array]:
    """Unit vectors from the best-fitting sphere's centre to each electrode. The axes point right, forward and up."""
    positions = make_standard_montage(montage).get_positions()["ch_pos"]
    points = np.array(list(positions.values()))
    centre = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1))[0][:3]
    return {name: (point - centre) / np.linalg.norm(point - centre) for name, point in positions.items()}


@cache
def _sites() -> dict[str, Array]:
    montage = "colin27_1005" if "colin27_1005" in get_builtin_montages() else "standard_1005"  # MNE renamed it
    found = _directions(montage)
    return {name: one for name, one in found.items() if name not in _EARS and name.lower() not in _OLD_NAMES}


@cache
def _site_of_word() -> dict[str, str]:
    return {name.lower(): name for name in _sites()} | _OLD_NAMES


def seen_from_above(site: str) -> Array:
    """To the right and to the front of the vertex, where 1 is a quarter of a circle along the scalp."""
    right, front, top = _sites()[site]
    return np.array([right, front]) / np.hypot(right, front) * np.arccos(top) / (np.pi / 2)


def spans_the_scalp(sites: Iterable[str]) -> bool:
    """Whether there is a site well to the left, the right, the front and the back."""
    positions = np.array([seen_from_above(site) for site in sites])
    return bool(len(positions)) and min(*positions.max(0), *-positions.min(0)) > _LEAST_REACH


def _angle_deg(first: Array, second: Array) -> float:
    return np.degrees(np.arccos(np.clip(first @ second / np.linalg.norm(first) / np.linalg.norm(second), -1, 1)))


def _nearest_site(direction: Array) -> str:
    return max(_sites(), key=lambda site: _sites()[site] @ direction)


def _words(label: str) -> list[str]:
    """`C3A2` and `FpzCz` have two words each, and `EEG` is none."""
    return re.findall(r"[a-z]+?z|[a-z]+(?:\d+h?)?", label.casefold().replace("eeg", " "))


def _are_counted(names: Sequence[str]) -> bool:
    """Whether labels such as C3 number the channels, as on a BioSemi cap, and so name no site."""
    letter = names[0][:1]
    from_0, from_1 = ([f"{letter}{first + number}" for number in range(len(names))] for first in (0, 1))
    is_one_run = set(names) == set(from_0) or (len(names) >= _FEWEST_COUNTED and set(names) == set(from_1))
    return is_one_run or {"a3", "b3"} <= set(names)


def _net_of(names: Sequence[str]) -> str | None:
    """The montage that has most of these electrodes and few others."""

    def overlap(net: str) -> float:
        own = {name.lower() for name in _directions(net)}
        return len(own & set(names)) / len(own | set(names))

    best = max(_NETS, key=overlap)
    return best if overlap(best) > _LEAST_SHARE_OF_A_NET else None


def _on_a_net(name: str, net: str) -> Place:
    direction = _directions(net).get(name.upper())
    if direction is None:
        return Place(None, f"no electrode of the net {net}")
    site = _nearest_site(direction)
    if _angle_deg(direction, _sites()[site]) > _FARTHEST_FROM_A_SITE_DEG:
        return Place(None, "on the face or neck")
    return Place(site, f"taken to be of the net {net}")


def _between(first: str, second: str) -> Place:
    one = _sites()[first]
    other = _sites()[second]
    if min(one[0], other[0]) < -_MIDLINE and max(one[0], other[0]) > _MIDLINE:
        return Place(None, "bipolar, across the midline")
    if _angle_deg(one, other) > _WIDEST_BIPOLAR_DEG:
        return Place(None, "bipolar, with electrodes too far apart")
    return Place(_nearest_site(one + other), "bipolar, so put midway between the electrodes")


def _by_label(words: Sequence[str], sites: Sequence[str], common_reference: str | None) -> Place:
    if not sites:
        is_ear = any(word.upper() in _EARS for word in words)
        return Place(None, "an ear or mastoid" if is_ear else "no 10-20 site in the label")
    if len(sites) > 2:
        return Place(None, "several sites in the label")
    if len(sites) == 1 or sites[1] == common_reference:
        return Place(sites[0])
    return _between(*sites)


def place_channels(labels: Sequence[str]) -> dict[str, Place]:
    """The labels are those of one recording, since each tells what the others mean."""
    words = [_words(label) for label in labels]
    names = [own[0] if own else "" for own in words]
    if net := _net_of(names):
        return {label: _on_a_net(name, net) for label, name in zip(labels, names, strict=True)}
    if _are_counted(names):
        return dict.fromkeys(labels, Place(None, "numbered, on a cap that is not known"))
    sites = [[_site_of_word()[word] for word in own if word in _site_of_word()] for own in words]
    second_electrodes = Counter(own[1] for own in sites if len(own) == 2)
    is_shared = len(second_electrodes) == 1 and second_electrodes.total() >= _FEWEST_WITH_A_COMMON_REFERENCE
    reference = next(iter(second_electrodes)) if is_shared else None
    return {label: _by_label(words[place], sites[place], reference) for place, label in enumerate(labels)}
