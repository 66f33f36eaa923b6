"""The formats of hypnograms, each with how it is recognised."""

from ultradian.stream.files.edf_file import is_edf
from ultradian.stream.files.registry import Format, Probe, not_read, says, table_format
from ultradian.stream.files.scoring import lists, luna, scoring_tools, xml_tools
from ultradian.stream.files.text.shape import TableShape

_SIRENIA_TSV = TableShape(sign=r"Time Stamp\W+Time from Start", headings={"date", "time", "timestamp", "timefromstart"})
_AS_A_TABLE = "Export the stages as EDF+ annotations, or as a table of onset, duration and stage"


def _is_luna(file: Probe) -> object:
    return file.lines and (".annot" in file.path.suffixes or says(r"^class\s+instance\s+channel\s+start\s")(file))


def _is_json_object(file: Probe) -> object:
    return file.options.wanted == "stage" and says(r'\A\s*\{\s*"')(file)


SCORING_FORMATS = (
    Format("EDF+ annotations", "stage", lambda file: is_edf(file.head), scoring_tools.read_annotations),
    Format("Wonambi XML", "stage", says(r"\A\s*<[\s\S]*<dataset>\s*<filename"), xml_tools.read_wonambi),
    not_read("Philips Sleepware's RML", "stage", says(r"\A\s*(?=<)[\s\S]*<PatientStudy"), _AS_A_TABLE),
    Format("NSRR XML", "stage", says(r"\A(?![\s\S]*<motionfile)\s*<"), xml_tools.read_nsrr),
    Format("JSON list", "stage", says(r'\A\s*\[\s*(?:[-\d"{\[]|null|NaN)'), lists.read_json_list),
    not_read("a JSON object", "stage", _is_json_object, "Save its list of stages alone, or as a table"),
    Format(
        "RemLogic", "stage", says(r"\A.*(?:RemLogic|Embla)|^SLEEP-S\d\s*$|\tSLEEP-S\d\t"), scoring_tools.read_remlogic
    ),
    Format("DOMINO", "stage", says(r"\ASignal ID:"), scoring_tools.read_domino),
    Format("Luna", "stage", _is_luna, luna.read_luna),
    Format("Visbrain", "stage", says(r'\A"?\*Duration_sec'), scoring_tools.read_visbrain),
    not_read("an Elan hypnogram", "stage", says(r"\Atime_base\s[\s\S]*^epoch_list"), _AS_A_TABLE),
    table_format("Sirenia TSV", "stage", _SIRENIA_TSV, scoring_tools.read_sirenia_tsv),
    Format("hypnogram table", "stage", lambda file: file.lines, scoring_tools.read_table, fallback=True),
    Format(
        "one stage a line", "stage", lambda file: lists.is_stage_list(file.lines), lists.read_stage_list, fallback=True
    ),
)
