"""The formats of EEG, each with how it is recognised."""

import re
from functools import partial

from ultradian.stream.files.edf_file import is_edf
from ultradian.stream.files.eeg import eeglab, fif, frames, mne_raw
from ultradian.stream.files.eeg.edf import read_edf
from ultradian.stream.files.eeg.ephys import continuous, neo_raw, spike2
from ultradian.stream.files.eeg.tables import acqknowledge, headsets, labchart, opensignals, physionet
from ultradian.stream.files.eeg.tables.signal_table import read_signal_table
from ultradian.stream.files.eeg.xdf import read_xdf
from ultradian.stream.files.registry import Format, Probe, Test, begins, named, not_read, says, table_format

_EXPORT_EDF = "Export the recording as EDF"


def _by_mne(name: str, recognises: Test, header_suffix: str | None = None) -> Format:
    return Format(name, "eeg", recognises, partial(mne_raw.read_with_mne, name, header_suffix))


def _beside(suffixes: tuple[str, ...], header_suffix: str) -> Test:
    """One of a recording's several files."""
    return lambda file: file.suffix in suffixes and file.path.with_suffix(header_suffix).is_file()


def _is_brainvision(file: Probe) -> object:
    has_title = re.match(rb"(\xef\xbb\xbf)?Brain ?Vision", file.head)
    return has_title or _beside((".eeg", ".dat"), ".vhdr")(file)


def _is_curry(file: Probe) -> object:
    return named(".cdt")(file) or _beside((".dat", ".dap", ".rs3"), ".dap")(file)


def _is_json_given_as_eeg(file: Probe) -> object:
    return file.options.wanted == "eeg" and says(r'\A\s*(\[\s*[-\d\[{]|\{\s*")[^\]]*[,:]')(file)


_READ = (
    Format("EDF and BDF", "eeg", lambda file: is_edf(file.head), read_edf),
    Format("XDF", "eeg", begins(b"XDF:"), read_xdf),  # which gives whichever signal is wanted
    Format("FIF", "eeg", begins(b"\0\0\0d\0\0\0\x1f"), fif.read_fif),
    Format("BrainVision", "eeg", _is_brainvision, mne_raw.read_brainvision),
    Format("EEGLAB", "eeg", lambda file: named(".set")(file) or _beside((".fdt",), ".set")(file), eeglab.read_eeglab),
    _by_mne("GDF", lambda file: re.match(rb"GDF \d\.\d", file.head)),
    _by_mne("Nihon Kohden", lambda file: re.match(rb"(EEG-[12]\d00|QI-403|DAE-2100)", file.head) and not file.lines),
    _by_mne("Persyst", _beside((".lay", ".dat"), ".lay"), ".lay"),
    _by_mne("Nicolet", _beside((".data", ".head"), ".head"), ".data"),
    Format("BCI2000", "eeg", begins(b"BCI2000V=", b"HeaderLen="), frames.read_bci2000),
    Format("Curry", "eeg", _is_curry, mne_raw.read_curry),
    _by_mne("Neuroscan or ANT", named(".cnt")),
    _by_mne("EGI", named(".mff")),
    Format("EGI", "eeg", lambda file: file.suffix == ".raw" and file.head.startswith(b"\0\0\0"), frames.read_egi),
    _by_mne("Neuroelectrics", named(".nedf")),
    _by_mne("Blackrock", begins(b"NEURALCD", b"BRSMPGRP")),
    _by_mne("eXimia", named(".nxe")),
    _by_mne("MEF", named(".mefd")),
    _by_mne("MEG", named(".ds", ".sqd", ".con")),
    Format("Spike2", "eeg", lambda file: file.head[2:12] == b"(C) CED 87", spike2.read_spike2),
    Format("Intan", "eeg", begins(b"\x02\x27\x91\xc6", b"\xac\x27\x91\xd6"), neo_raw.read_intan),
    Format("Open Ephys", "eeg", lambda file: neo_raw.open_ephys_folder(file.path), neo_raw.read_open_ephys),
    Format("Open Ephys", "eeg", lambda file: continuous.is_continuous(file.path), continuous.read_continuous),
    table_format("OpenBCI", "eeg", headsets.OPENBCI, headsets.read_microvolts),
    table_format("Mind Monitor", "eeg", headsets.MIND_MONITOR, headsets.read_mind_monitor),
    table_format("muse-lsl", "eeg", headsets.MUSE_LSL, headsets.read_microvolts),
    table_format("Emotiv", "eeg", headsets.EMOTIV, headsets.read_microvolts),
    table_format("Emotiv TestBench", "eeg", headsets.EMOTIV_TESTBENCH, headsets.read_microvolts),
    table_format("BrainFlow", "eeg", headsets.BRAINFLOW, headsets.read_brainflow),
    table_format("LabChart", "eeg", labchart.LABCHART, labchart.read_labchart),
    table_format("OpenSignals", "eeg", opensignals.OPENSIGNALS, opensignals.read_opensignals),
    Format("AcqKnowledge", "eeg", says(acqknowledge.SIGN), acqknowledge.read_acqknowledge),
    Format("PhysioNet CSV", "eeg", says(physionet.SIGN), physionet.read_physionet),
    Format("table of EEG", "eeg", lambda file: file.lines, read_signal_table, fallback=True),
)
_NOT_READ = (
    ("Spike2's 64-bit format", named(".smrx"), "In Spike2, export it as a 32-bit .smr file or as EDF"),
    ("Spike2's list of channels as text", says(r'\A"INFORMATION"'), "In Spike2, export it as spreadsheet text"),
    ("a Micromed recording", named(".trc"), _EXPORT_EDF),
    ("an Embla recording", named(".ebm"), "In RemLogic, export it as EDF"),
    ("a Natus or XLTEK recording", named(".erd", ".etc", ".stc"), "In NeuroWorks or SleepWorks, export it as EDF"),
    ("a NicoletOne recording", named(".e"), _EXPORT_EDF),
    ("a Compumedics study", lambda file: file.suffix in (".slp", ".rda"), "In Profusion, export it as EDF"),
    ("a Nox recording", named(".ndf", ".ndb"), "In Noxturnal, export it as EDF"),
    ("a Sirenia recording", named(".pvfs"), "In Sirenia, export it as EDF"),
    ("a SleepSign recording", named(".kcd", ".raf"), _EXPORT_EDF),
    ("a LabChart recording", named(".adicht", ".adidat"), "In LabChart, export it as EDF or as text"),
    ("an AcqKnowledge recording", named(".acq"), "In AcqKnowledge, save it as EDF or as text"),
    ("an Axon recording", begins(b"ABF ", b"ABF2"), "Convert it to EDF, or export it as text"),
    ("a Neuralynx recording", begins(b"######## Neuralynx"), "Convert it to EDF"),
    ("a Plexon recording", named(".plx", ".pl2"), "Convert it to EDF"),
    ("a TDT block", named(".tev", ".tsq", ".sev"), "Export it as EDF or CSV"),
    (
        "a Muse recording",
        named(".muse"),
        "Convert it to CSV with a column for each channel, or record with Mind Monitor",
    ),
    (
        "MusePlayer's list of messages",
        says(r"\A\d+\.\d+, */muse/"),
        "Keep only the rows of /muse/eeg, and head the columns time, path, TP9, AF7, AF8 and TP10",
    ),
    ("JSON", _is_json_given_as_eeg, "Save the EEG as CSV, with a column for each channel"),
    ("a WFDB header", lambda file: file.suffix == ".hea", "Convert the record with mit2edf"),
    ("WFDB samples", _beside((".dat",), ".hea"), "Convert the record with mit2edf"),
    (
        "an OpenBCI SD card's file",
        says(r"^[0-9A-F]{2}(,[0-9A-F]{6}){8}.*\n[0-9A-F]{2}(,[0-9A-F]{6}){8}"),
        "Its numbers are hexadecimal. Convert it with the OpenBCI GUI",
    ),
)
EEG_FORMATS = (*_READ, *(not_read(name, "eeg", recognises, remedy) for name, recognises, remedy in _NOT_READ))
