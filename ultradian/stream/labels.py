"""What a channel holds, going by the type that is stated for it and by the words of its label."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import filterfalse
from typing import NamedTuple


class Rank(IntEnum):
    """How good a channel is in its role. The lowest is taken."""

    PREFERRED = 0  # a central EEG, the left EOG, a chin EMG
    NAMED = 1  # its label or type names the role
    PLACED = 2  # an EEG whose label names only a place on the head; a right or vertical EOG
    NUMBERED = 3
    UNKNOWN = 4
    UNFIT = 5  # never taken as the lead, EOG or EMG, unless the user names it


VAGUE_RANKS = (Rank.NUMBERED, Rank.UNKNOWN)  # of a label that does not say what its channel holds


class Judgement(NamedTuple):
    """`role` is `eeg`, `eog`, `emg` or `other`. `reason` completes "It is ..." for the user."""

    role: str
    rank: Rank
    reason: str


_LIMB_MOVEMENT = Judgement("other", Rank.UNFIT, "a limb's movement")


def _any_of(words: str) -> re.Pattern[str]:
    """Matches a whole word of the list, with or without a number after it."""
    return re.compile(rf"(?:{'|'.join(words.split())})\d*")


# These say that a channel is about a signal, so they outweigh the signal's name, as in "EEG.Counter" and "Delta_TP9".
_DERIVED = {
    "a band power": _any_of("delta theta alpha sigma beta gamma pow power psd fft rms envelope swa spindles?"),
    "a measure of contact": _any_of(r"cq eq rawcq hsi quality contact imp imped\w* off offset resistance rssi signalq"),
    "a counter": _any_of("counter cnt index idx seq sequence packet package frame unnamed sampleindex samplenumber"),
    "a time": _any_of("time times timestamps? clock millis ticks?"),
    "a flag or marker": _any_of(
        r"flag valid validity validation interpolated status sti stim\w* trig\w* trg ttl sync marks? markers? "
        r"mkr events? annot\w* digital din dig batt\w* headbandon stages? hypno\w* photic elements"
    ),
}
_ACCELERATION_WORDS = r"acc[xyz]? accel\w* mot motion"
_ECG_WORDS = r"\w?e[ck]g\w* \w*e[ck]g экг"
_SENSORS = {
    "an ECG": _any_of(rf"{_ECG_WORDS} heart hr dhr rr bpm puls\w* pleth\w* ppg\w* ptt bp"),
    "a measure of breathing": _any_of(
        r"resp\w* \w*flow\w* air nasal oral therm\w* cann?ula thor thorax thoracic tho abd\w* chest ribcage effort "
        r"snor\w* s[ap]o2 osat sat ox oxy\w* oxim\w* \w*co2 c?pap press\w* pres leak tidal"
    ),
    "a measure of movement": _any_of(
        rf"{_ACCELERATION_WORDS} gyr\w* mag[xyz]? magnet\w* activity pos position body move\w* quat\w*"
    ),
    "another sensor": _any_of(r"temp temperature light lux mic sound audio gsr eda optics?"),
    "an auxiliary input": _any_of(r"aux\w* dc misc other unused empty dummy spare"),
}
_ECG = _any_of(_ECG_WORDS)
_ECG_LEAD = re.compile(r"i|ii|iii|mlii|av[rlf]|v[1-6]")
# In a free text these name no sensor, as in "eyes closed", "mental arithmetic", "DC amplifier" and "Sat 9 Jan".
_PROSE = _any_of(r"eyes mental dc sat body activity move\w*")
_EEG = _any_of(r"\w?eeg\w* \w*eeg \w?ecog\w* lfp\w* ээг")
_EOG = _any_of(
    r"\w?eog\w* \w*eog [lr]oc(?:[am][12])? (?:left|right|[lr])?eyes? [hv]eo[lru]? augen? oeil yeux ojo occhio эог"
)
_EMG = _any_of(r"\w?emg\w* \w*emg nuchal neck muscle эмг")
_CHIN = _any_of(r"[lrc]?chin[lrcz]? (?:emg)?subm\w* mental\w* menton? mentonnier kinn? chinemg emgchin")
_LIMB = _any_of(r"(?:emg)?[lr]?legs?[lr]?(?:emg)? (?:emg)?tib\w* plm[lr]? lat bein jambe arm limb fds masseter")
# What a free text may be about. The first that fits a word counts.
_SIGNALS_IN_TEXT = {
    "eeg": (_EEG, _any_of("exg")),
    "accel": (_any_of(f"{_ACCELERATION_WORDS} imu"),),
    "other": (_EOG, _EMG, _CHIN, _any_of("video"), *_SENSORS.values()),
}
_LEFT = _any_of(r"l left lefteye leye leog eogl loc\w* e1 links li gauche g izq\w* sx")
_RIGHT_OR_VERTICAL = _any_of(
    r"r right righteye reye reog eogr roc\w* e2 rechts re droite? d v veo[lru]? veog eogv vert\w*"
)
_REGION = _any_of(r"front\w* pariet\w* occip\w* temporal central cort\w* ctx hipp\w* hpc pfc forehead brain")
_SITE = r"(?:fp|af|ft|fc|tp|cp|po|[ftcpo])(?:z|10|[1-9])h?"  # of the 10-20 system and its extensions
_SCALP = re.compile(rf"(?:eeg)?({_SITE})(?:{_SITE}|[am][12]|ref|avg?|le)?")
_CENTRAL_SITES = ("c3", "c4", "cz")
_SITE_OR_SENSOR = frozenset(("o2", "p1", "p2", "t1", "t2"))  # also oxygen, pressures and temperatures
_EYE_SITE = re.compile(r"e[12]|(?:lo|io|so|pg)[12]")
_REFERENCE = re.compile(r"[am][12]|ref\d?|reference|gnd|ground|cms|drl|mastoid|[lr]pa|ear")
_FILLER = _any_of("eeg pol l r left right le avg?")
_NUMBERED = _any_of(
    r"[a-z]? ch chn chan channel exg adc ai in input col column raw amp csc sig signal data values? [mu]v"
)
_TELLING_TYPE = _any_of(
    "ecog seeg dbs lfp [hv]?eog emg e[ck]g resp ppg gsr temp stim trig trigger marker ref aux counter time"
)
_FIRST_RELEASE_EMG = re.compile(r"emg|chin|nuchal", re.IGNORECASE)
_FIRST_RELEASE_OTHER = re.compile(
    r"eog|ecg|ekg|resp|flow|thor|abd|spo2|sao2|pleth|pulse|snore|temp|light|gyr|aux|trig|"
    r"stim|status|marker|event|annot|counter|battery|timestamp|^acc|^leg|^pos|^sti\b|^(loc|roc)\b",
    re.IGNORECASE,
)


def _words(label: str) -> list[str]:
    """Letters with the digits after them. `C3A2` has two words."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+\d*|\d+", plain.casefold())


def _has(words: Iterable[str], pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def _sites(words: Iterable[str]) -> list[str]:
    return [match[1] for match in map(_SCALP.fullmatch, words) if match]


def _common_reference(labels: Sequence[str]) -> str:
    """A site such as Cz that stands second in every derivation. Then `M1-Cz` is no central EEG."""
    pairs = [words for label in labels if re.search("[-:]", label) and len(words := _words(label)) > 1]
    seconds = {words[-1] for words in pairs if _sites(words[-1:])}
    is_common = len(seconds) == 1 and any(_sites(words[:-1]) for words in pairs if words[-1] in seconds)
    return seconds.pop() if is_common else ""


class _Montage:
    """The other labels tell what some labels mean."""

    def __init__(self, labels: Sequence[str]) -> None:
        words = {word for label in labels for word in _words(label)}
        # Where there is an E3 or an A3, E1 and A1 are electrodes of a numbered net, and no eye or ear.
        self.numbered_letters = {letter for letter in "aem" if f"{letter}3" in words}
        self.numbered_letters |= {letter for letter in "acefmopt" if f"{letter}0" in words}  # no site has the number 0
        if {"a3", "b3"} <= words:
            self.numbered_letters |= set("cf")
        self.has_scalp_sites = bool(_sites(words))
        shows_psg = _has(words, _EEG) or _has(words, _EOG) or bool(_sites(words - _SITE_OR_SENSOR))
        self.is_breathing_study = _has(words, _SENSORS["a measure of breathing"]) and not shows_psg
        self.has_ecg_leads = not words.isdisjoint(("avr", "avl", "avf", "mlii")) or {"ii", "iii"} <= words
        # Where sites are called EEG too, that word alone is only what the recorder calls any input.
        self.calls_sites_eeg = any(_has(own, _EEG) and _sites(own) for own in map(_words, labels))
        self.common_reference = _common_reference(labels)
        self.has_left_tibialis = "lat" in words  # then RAT is the right one, and no animal

    def is_numbered(self, word: str) -> bool:
        return word[0] in self.numbered_letters and word[1:].isdigit()


def _eog(words: Sequence[str]) -> Judgement:
    """Of `ROC-LOC`, the first counts."""
    for word in words:
        if _LEFT.fullmatch(word):
            return Judgement("eog", Rank.PREFERRED, "the left EOG")
        if _RIGHT_OR_VERTICAL.fullmatch(word):
            return Judgement("eog", Rank.PLACED, "a right or vertical EOG")
    return Judgement("eog", Rank.NAMED, "an EOG")


def _emg(words: Sequence[str], montage: _Montage) -> Judgement:
    if _has(words, _CHIN):
        return Judgement("emg", Rank.PREFERRED, "a chin EMG")
    if _is_limb(words, montage):
        return Judgement("emg", Rank.UNFIT, "a limb's EMG")
    return Judgement("emg", Rank.NAMED, "an EMG")


def _is_limb(words: Sequence[str], montage: _Montage) -> bool:
    return _has(words, _LIMB) or (montage.has_left_tibialis and any(re.fullmatch(r"rat\d?", word) for word in words))


def _eeg(words: Sequence[str], montage: _Montage) -> Judgement:
    """For a label in which no word names anything else."""
    says_eeg = _has(words, _EEG)
    if montage.is_breathing_study and len(words) == 1 and words[0] in _SITE_OR_SENSOR:
        return Judgement("eeg", Rank.UNKNOWN, "a place on the head, or another sensor")
    if words[-1] == montage.common_reference and not all(map(_FILLER.fullmatch, words[:-1])):
        words = words[:-1]
    telling = [word for word in words if not montage.is_numbered(word)]
    electrodes = [word for word in telling if not _FILLER.fullmatch(word)]
    sites = _sites(telling)
    if electrodes and (montage.has_scalp_sites or not says_eeg):  # a mouse's "EEG M1" is over its motor cortex
        active = next((word for word in electrodes if not _REFERENCE.fullmatch(word)), "")
        if _EYE_SITE.fullmatch(active):
            return _eog(words)
        if all(map(_REFERENCE.fullmatch, electrodes)) and telling == list(words):
            return Judgement("eeg" if says_eeg else "other", Rank.UNFIT, "a reference electrode")
    if sites and sites[0] in _CENTRAL_SITES and telling == list(words):
        return Judgement("eeg", Rank.PREFERRED, "a central EEG")
    if says_eeg and montage.calls_sites_eeg and not sites and not all(map(_EEG.fullmatch, words)):
        return Judgement("eeg", Rank.PLACED, "labelled as EEG, but with no place on the head")
    if says_eeg:
        return Judgement("eeg", Rank.NAMED, "labelled as EEG")
    if (sites and telling == list(words)) or _has(words, _REGION):
        return Judgement("eeg", Rank.PLACED, "named after a place on the head")
    if montage.has_ecg_leads and _has(words, _ECG_LEAD):
        return Judgement("other", Rank.UNFIT, "an ECG")
    if _is_limb(words, montage):
        return _LIMB_MOVEMENT
    if words and set(words) <= set("xyz"):
        return Judgement("other", Rank.UNFIT, "an axis of movement")
    if telling != list(words) or all(map(_NUMBERED.fullmatch, words)):
        return Judgement("eeg", Rank.NUMBERED, "a numbered channel")
    return Judgement("eeg", Rank.UNKNOWN, "of unknown kind")


def _by_label(label: str, montage: _Montage) -> Judgement:
    label = re.sub(r"#\d+$", "", label)  # which tells repeats apart
    words = _words(label)
    if not words:
        return Judgement("other", Rank.UNFIT, "a blanked channel")
    with_parts = [*words, *_words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label))]  # of words such as "LeftEye"
    for reason, pattern in _DERIVED.items():
        if _has(with_parts, pattern):
            return Judgement("other", Rank.UNFIT, reason)
    if _has(with_parts, _EOG):
        return _eog(with_parts)
    if _has(with_parts, _EMG) or _has(with_parts, _CHIN):
        return _emg(with_parts, montage)
    for reason, pattern in _SENSORS.items():
        if _has(with_parts, pattern):
            return Judgement("other", Rank.UNFIT, reason)
    return _eeg(words, montage)


def _with_type(by_label: Judgement, stated: str) -> Judgement:
    """Many programs call every channel EEG, so that type alone gives way to a label."""
    if stated in ("eeg", "ecog", "seeg", "dbs", "lfp"):
        is_vague = by_label.rank in VAGUE_RANKS
        return Judgement("eeg", Rank.NUMBERED, "typed as EEG") if is_vague else by_label
    role = "eog" if stated.endswith("eog") else "emg" if stated == "emg" else "other"
    if not stated or role == by_label.role:
        return by_label
    is_unfit = role == "other" or by_label == _LIMB_MOVEMENT
    return Judgement(role, Rank.UNFIT if is_unfit else Rank.NAMED, f"typed as {stated.upper()[:20]!r}")


def judge_channels(labels: Sequence[str], types: Sequence[str] = ()) -> list[Judgement]:
    """`types` are what a file or stream states for each channel, or "" where it states none."""
    montage = _Montage(labels)
    stated = [kind.strip().lower() for kind in types] or [""] * len(labels)
    if "eeg" not in stated:  # then a word such as "raw" or "float" does not set a channel apart from the EEG
        stated = [kind if _TELLING_TYPE.fullmatch(kind) else "" for kind in stated]
    return [_with_type(_by_label(label, montage), kind) for label, kind in zip(labels, stated, strict=True)]


def with_roles(labels: Sequence[str], roles: Sequence[str]) -> list[Judgement]:
    """Roles that are settled already. Labels then only choose among several EOG or EMG channels."""
    judgements = []
    for role, by_label in zip(roles, judge_channels(labels), strict=True):
        is_contested = role != "eeg" and role == by_label.role and roles.count(role) > 1
        judgements.append(by_label if is_contested else Judgement(role, Rank.NAMED, f"stated to be {role.upper()}"))
    return judgements


def as_first_release(labels: Sequence[str], roles: Sequence[str]) -> list[Judgement]:
    """It went by parts of labels, knew no EOG, and led with the first label that says EEG."""
    if roles:
        return [Judgement(role, Rank.NAMED, "") for role in roles]
    judgements = []
    for label in labels:
        role = "emg" if _FIRST_RELEASE_EMG.search(label) else "other" if _FIRST_RELEASE_OTHER.search(label) else "eeg"
        judgements.append(
            Judgement(role, Rank.PLACED if role == "eeg" and "eeg" not in label.lower() else Rank.NAMED, "")
        )
    return judgements


def role_by_label(label: str) -> str:
    """`eeg`, `eog`, `emg` or `other`, for a label on its own."""
    return judge_channels([label])[0].role


def is_central(label: str) -> bool:
    """Whether the active electrode is C3, C4 or Cz."""
    return judge_channels([label])[0][:2] == ("eeg", Rank.PREFERRED)


def is_other_sensor(judgement: Judgement) -> bool:
    """Whether the channel is part of a polysomnogram, in which an unknown label may well be one more sensor."""
    return judgement.role == "eog" or judgement.reason in ("an ECG", "a measure of breathing", "a reference electrode")


def other_biosignal_in(text: str) -> str | None:
    """The first EOG, EMG or ECG that a free text names, as in "an EMG". Other sensors have too ordinary names."""
    for word in _words(text):
        for what, pattern in (("an EOG", _EOG), ("an EMG", _EMG), ("an EMG", _CHIN), ("an ECG", _ECG)):
            if pattern.fullmatch(word) and not _PROSE.fullmatch(word):
                return what
    return None


def signals_in(text: str) -> set[str]:
    """Which of `eeg`, `accel` and `other` a free text names, such as the words before `sample rate` in a header.

    >>> sorted(signals_in("EEG and chin EMG"))
    ['eeg', 'other']
    """
    found = set()
    for word in filterfalse(_PROSE.fullmatch, _words(text)):
        for signal, patterns in _SIGNALS_IN_TEXT.items():
            if any(pattern.fullmatch(word) for pattern in patterns):
                found.add(signal)
                break
    return found
