"""Sleep stages, and the ways that scoring tools spell them."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from ultradian.errors import InputError, listed, quoted

UNSCORED = "unscored"
NREM_STAGES = frozenset({"N1", "N2", "N3", "NREM"})
STAGES = ("W", "N1", "N2", "N3", "NREM", "REM", UNSCORED)
EVENT = "event"  # what --stage-codes calls a name that is no stage, and takes up no epoch

# Without accents, spaces, and the words for "sleep" and "stage"
_SPELLINGS = {
    "W": "w wake awake waking wakefulness wk rw s0 n0 aw qw activewake quietwake "
    "wach eveil veille vigilia despierto veglia wakker waak vaken vagen acordado czuwanie bdeni "
    "бодрствование 覚醒 觉醒 清醒",
    "N1": "n1 s1 nrem1 nonrem1 nr1",
    "N2": "n2 s2 nrem2 nonrem2 nr2",
    "N3": "n3 n4 s3 s4 nrem3 nrem4 nonrem3 nonrem4 nr3 nr4 n34 n3n4 s34 s3s4 deep tief profond profundo",
    "NREM": "nrem nrems nonrem nonrems nr n sws slowwave nmor ノンレム",
    "REM": "rem rems r ps paradoxical paradoxal sparadoxal sp paradox mor rapideyemovement レム",
    UNSCORED: "unscored notscored noscore unstaged notstaged unknown undefined ? ?? u uns unk mt m mvt movement "
    "movementtime artefact artifact art artifactmotion artefakt artefacto artefatto bewegung mouvement movimiento",
}
_BY_SPELLING = {spelling: stage for stage, words in _SPELLINGS.items() for spelling in words.split()}
# These name a stage only beside the word "stage"
_NUMBERED = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "34": "N3", "no": UNSCORED, "none": UNSCORED}
_NUMBERED |= {"i": "N1", "ii": "N2", "iii": "N3", "iv": "N3"}
_SLEEP = re.compile(r"a?sleep|schlaf|sommeil|sueno|sonno|slaap|睡眠")
_STAGE = re.compile(r"stage|stadium|e?stadio|stade|estagio|etapa|fase|段階|期")
_KIND_OF_MARK = re.compile(r"^\s*(?:hypnogramm?e?|aasm|comment)[\s:/_=-]+", re.IGNORECASE)
_GLOSSED = re.compile(r"([^()]+)\(([^()]+)\)\s*")  # as in "N3 (SWS)"
_WITH_ARTEFACT = re.compile(r"(wake|nrem|nonrem|rem)(?:x|art|art[ie]fact)")
_LIKE_A_STAGE = re.compile(
    r"(?:n|nr|nrem|nonrem)\d\w?|(?:tonic|phasic)rem|rem(?:tonic|phasic)|core|drowsy|indeterminate"
)
_LONGEST_CODE = 3  # characters after "sleep", as in SLEEP-S5
_LONGEST_LABEL = 200


def is_bare_number(label: str) -> bool:
    """A whole number, perhaps as a spreadsheet or NumPy writes it."""
    return re.fullmatch(r"[+-]?\d+([.,]0*)?([eE]\+00)?", label.strip()) is not None


def code_key(label: str) -> str:
    if is_bare_number(label):
        return re.sub(r"([.,]0*)?([eE]\+00)?$", "", label.strip()).removeprefix("+")
    plain = re.sub(r"[\s_*,=\-]", "", unicodedata.normalize("NFKC", label).lower())
    return plain.replace("sleep", "") or plain


def _letters(label: str) -> str:
    """In lower case, without accents, punctuation, or the code that the NSRR puts after a bar."""
    text = unicodedata.normalize("NFKD", re.sub(r"\|\d$", "", label[:_LONGEST_LABEL].strip())).casefold()
    return re.sub(r"[\s_*=\-:./+()\[\]'\"\u0300-\u036f]", "", text)


@lru_cache(maxsize=1024)
def _by_name(label: str) -> str | None:
    label = _KIND_OF_MARK.sub("", label)
    if (glossed := _GLOSSED.fullmatch(label)) and (stage := _by_name(glossed[1])):
        gloss = _by_name(glossed[2])
        if gloss == stage or (gloss == "NREM" and stage in NREM_STAGES):
            return stage
    name, stage_words = _STAGE.subn("", _SLEEP.sub("", _letters(label)))
    if marked := _WITH_ARTEFACT.fullmatch(name):
        name = marked[1]
    return _BY_SPELLING.get(name) or (_NUMBERED.get(name) if stage_words else None)


def find_stage(label: str, codes: Mapping[str, str] | None = None) -> str | None:
    """The stage that `label` names, if any. A bare number names one only through `codes`."""
    if codes and (stage := codes.get(code_key(label))):
        return None if stage == EVENT else stage
    return _by_name(label[:_LONGEST_LABEL])


def looks_like_stage(label: str) -> bool:
    """Whether a name is built as those of stages are, known or not: `Stage 5`, `SLEEP-S6` or `Light sleep`."""
    name, sleep_words = _SLEEP.subn("", _letters(label))
    if start := _STAGE.match(name):
        rest = name[start.end() :]
        return bool(rest) and (bool(sleep_words) or len(rest) <= _LONGEST_CODE)
    is_kind_of_sleep = name in ("light", "leicht", "leger", "quiet", "active") or re.fullmatch(r"[a-z]?\d?", name)
    return bool((sleep_words and is_kind_of_sleep) or _LIKE_A_STAGE.fullmatch(name))


def begins_with_stage(label: str) -> bool:
    """Whether a name such as `Wake eyes open` may be a kind of the stage that its first word names."""
    first = re.match(r"\s*([^\W_]{2,})", label)
    return first is not None and _by_name(first[1][:_LONGEST_LABEL]) not in (None, UNSCORED)


def parse_stage(label: str) -> str:
    stage = find_stage(label)
    if stage is None:
        why = "bare numbers differ between tools" if is_bare_number(label) else "it is not a known name"
        raise InputError(f"cannot read the stage {quoted(label)}: {why}. Use one of {listed(STAGES)}.")
    return stage


def parse_codes(text: str) -> dict[str, str]:
    """Read `1=W,2=NREM,3=REM`."""
    codes = {}
    for pair in text.split(","):
        code, _, name = pair.partition("=")
        stage = EVENT if name.strip().lower() == EVENT else find_stage(name)
        if not code.strip() or stage is None:
            raise InputError(
                f"--stage-codes: cannot read {quoted(pair)}. Write pairs such as 1=W,2=NREM,3=REM "
                f"with the stages {listed(STAGES)}, or {EVENT} for what is no stage."
            )
        codes[code_key(code)] = stage
    return codes
