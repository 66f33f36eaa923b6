"""The report's section on DFA, the Higuchi dimension and band power."""

from collections.abc import Collection, Sequence
from functools import partial

import pandas as pd

from ultradian.offline.analyses.fractal import anova, norms, paired, plots, power
from ultradian.offline.analyses.fractal.anova import FEWEST_SUBJECTS
from ultradian.offline.analyses.fractal.norms import FEWEST_CHANNELS
from ultradian.offline.analyses.fractal.scalp import spans_the_scalp
from ultradian.offline.analyses.fractal.windows import (
    ALL_CHANNELS,
    FACTORS,
    FRACTAL,
    MEASURES,
    WITH_REGION,
    by_region,
    levels_of,
    window_table,
)
from ultradian.offline.analyses.section import Section
from ultradian.offline.analyses.summary import Summary, names_of
from ultradian.offline.analyses.wording import counted, some, stage_word
from ultradian.offline.reference.fractal import BANDS

TITLE = "DFA and Higuchi dimension"
WORDS = {
    **MEASURES,
    **{key: words for part in (anova, paired, power, norms) for key, words in part.WORDS.items()},
    **{f"fractal_by_{factor}": f"By {words}" for factor, words in WITH_REGION.items()},
    "fractal_by_channel": "Mean of each channel",
    "time_of_day": "Time of day (h)",
    "region": "Region",
    "windows": "Windows",
    "channels": "Channels",
}

_FEWEST_WINDOWS_OF_A_STAGE = 3
_FEWEST_WINDOWS_DRAWN = 8
_MOST_CHANNELS_SHOWN = 6  # of more, regions are shown in their place
_MOST_MAPS = 9
_MOST_CHANNELS_NAMED = 20


def _varying_factors(windows: pd.DataFrame) -> list[str]:
    return [factor for factor in FACTORS if windows[factor].nunique() > 1]


def _most_channels(windows: pd.DataFrame) -> int:
    """In one recording. Counting labels would count a site twice where two laboratories spell it differently."""
    return windows.groupby("recording").channel.nunique().max()


def _finding(windows: pd.DataFrame, overall: pd.DataFrame) -> str:
    medians = windows[list(FRACTAL)].median().dropna()
    values = [f"{medians[f'dfa_{band}']:.2f} in {band}" for band in BANDS if f"dfa_{band}" in medians]
    channels = _most_channels(windows)
    text = f"Over {counted(len(overall), 'window')} of {windows.length_s.max() / 60:.3g} min"
    text += f" and {channels} channels, " if channels > 1 else ", "
    text += f"the median Higuchi dimension is {windows.hfd.median():.2f}"
    text += f", and the DFA exponent {', '.join(values)} (0.5 is noise with no memory)." if values else "."
    stages = overall.groupby("stage")
    by_stage = stages.hfd.mean()[stages.t.count() >= _FEWEST_WINDOWS_OF_A_STAGE].dropna().rename(stage_word)
    if len(by_stage) > 1:
        text += (
            f" The dimension is highest in {by_stage.idxmax()} ({by_stage.max():.2f}) "
            f"and lowest in {by_stage.idxmin()} ({by_stage.min():.2f})."
        )
    return text


def _in_order(table: pd.DataFrame, factor: str) -> pd.DataFrame:
    places = {level: place for place, level in enumerate(levels_of(table, factor))}
    return table.sort_values(factor, key=lambda levels: levels.map(places), kind="stable")


def _add_means(section: Section, windows: pd.DataFrame, regional: pd.DataFrame, factors: Sequence[str]) -> None:
    """Every factor gets its table, and those in `factors` may be on the page."""
    measures = list(MEASURES)
    has_few_channels = windows.channel.nunique() <= _MOST_CHANNELS_SHOWN
    has_enough = (regional.region == ALL_CHANNELS).sum() >= _FEWEST_WINDOWS_DRAWN
    by_channel = windows.groupby("channel", as_index=False, sort=False)[measures].mean()
    section.show("fractal_by_channel", by_channel, on_page=has_few_channels or windows.region.nunique() < 2)
    if windows.region.nunique() > 1:
        regions = _in_order(regional.groupby("region", as_index=False)[measures].mean(), "region")
        channels = {region: _most_channels(own) for region, own in windows.groupby("region")}
        channels[ALL_CHANNELS] = _most_channels(windows)
        section.show("fractal_by_region", regions.assign(channels=regions.region.map(channels)))
        section.tables["fractal_region_windows"] = regional
    for factor in _varying_factors(windows):
        groups = windows.groupby([factor, "channel"], as_index=False)
        means = groups[measures].mean().assign(windows=groups.size()["size"])
        on_page = factor in factors and has_few_channels and (has_enough or factor == "condition")
        section.show(f"fractal_by_{factor}", _in_order(means, factor), on_page)


def _add_tests(section: Section, windows: pd.DataFrame, regional: pd.DataFrame) -> list[list[str]]:
    """Returns the factors of each design."""
    designs = anova.add_anova(section, regional)
    paired.add_post_hoc(section, regional, designs)
    untested = [FACTORS[one] for one in _varying_factors(windows) if not any(one in design for design in designs)]
    if untested:
        section.notes.append(
            f"Tests by {' or '.join(untested)} need {FEWEST_SUBJECTS} subjects who each have two, and there are fewer."
        )
    return designs


def _add_contrasts(
    section: Section, windows: pd.DataFrame, regional: pd.DataFrame, designs: Sequence[Sequence[str]]
) -> None:
    """One figure for each factor, or for two that are crossed."""
    post_hoc = section.tables.get("fractal_post_hoc")
    crossed = [first for first, *others in designs if "condition" in others and post_hoc is not None]
    has_few_channels = windows.channel.nunique() <= _MOST_CHANNELS_SHOWN
    has_enough = (regional.region == ALL_CHANNELS).sum() >= _FEWEST_WINDOWS_DRAWN
    unit = "subjects" if windows.subject.nunique() > 1 else "windows"
    for factor in _varying_factors(windows):
        caption = f"By {FACTORS[factor]}: the mean and standard error over {unit}."
        if factor == "stage":
            caption += " A window belongs to a stage that fills half of it, and others are left out."
        can_be_drawn = has_enough or (factor == "condition" and not has_few_channels)  # then it has no table
        if factor in crossed:
            caption += " A star marks where conditions differ, at a false discovery rate of 5%."
            section.figures.append((caption, partial(plots.draw_crossed, regional, factor, post_hoc)))
        elif can_be_drawn and not (factor == "condition" and crossed):
            table, lines = (windows, "channel") if has_few_channels else (regional, "region")
            section.figures.append((caption, partial(plots.draw_factor, table, factor, lines)))


def _can_be_mapped(sites: Collection[str]) -> bool:
    return len(sites) >= FEWEST_CHANNELS and spans_the_scalp(sites)


def _add_maps(section: Section, windows: pd.DataFrame) -> None:
    if _most_channels(windows) == 1:
        return
    needs = f"{FEWEST_CHANNELS} placed channels that span the scalp"
    if not _can_be_mapped(windows.site.dropna().unique()):
        if windows.site.nunique() > 1:
            section.notes.append(f"Scalp maps need {needs}.")
        return
    factors = _varying_factors(windows)
    mapped: list[str | None] = [factor for factor in factors if factor != "time_of_day" or "stage" not in factors]
    for factor in mapped or [None]:
        means = plots.site_means(windows, factor).dropna()
        levels = levels_of(windows, factor) if factor else [""]
        present = means.index.unique("level")
        drawn = [level for level in levels if level in present and _can_be_mapped(means.loc[level].index)][:_MOST_MAPS]
        undrawn = [level for level in levels if level and level not in drawn]
        section.name_left_out(undrawn, f"of the scalp maps, which need {needs} and show {_MOST_MAPS} at most")
        caption = f"Scalp maps{f' by {FACTORS[factor]}' if factor else ''}, with the nose up and a dot for each site."
        if drawn:
            section.figures.append((caption, partial(plots.draw_maps, means, factor, drawn)))


def _name_places(section: Section, windows: pd.DataFrame) -> None:
    """A lone channel's place matters to nothing."""
    places = windows[["channel", "site", "region", "placement"]].drop_duplicates()
    if _most_channels(windows) == 1:
        return
    section.show("fractal_places", places, on_page=False)
    for (is_placed, remark), own in places[places.placement != ""].groupby([places.site.notna(), "placement"]):
        opening = "Placed on the scalp" if is_placed else "Not placed, and so in no region or map"
        section.notes.append(f"{opening} ({remark}): {some(own.channel.tolist(), _MOST_CHANNELS_NAMED)}.")


def _name_caveats(section: Section, summaries: Sequence[Summary], windows: pd.DataFrame) -> None:
    unclean = []
    for name, summary in zip(names_of(summaries), summaries, strict=True):
        analysed = {channel.removeprefix("EEG").strip() for channel in summary.fractal["channel"]}
        recorded = [signal.removeprefix("EEG").strip() for signal in summary.quality_s if signal.startswith("EEG")]
        of_whom = f" of {name}" if len(summaries) > 1 else ""
        unclean += [f"{channel}{of_whom}" for channel in recorded if channel not in analysed]
    section.name_left_out(unclean, "of this section, for lack of clean signal")
    if windows.condition.nunique() > 1:
        unlabelled = windows.recording[windows.condition.isna()].unique().tolist()
        section.name_left_out(unlabelled, "of the contrasts by condition, for lack of one")
    if len({summary.settings.eeg.reference for summary in summaries}) > 1:
        section.notes.append("Only some recordings are on the average reference, which moves every measure.")
    if (windows.length_s < summaries[0].settings.fractal.window_s).any():
        section.notes.append("A recording under 10 min is one window, with boxes up to a quarter of its length.")


def _without_doubtful_stages(section: Section, summaries: Sequence[Summary], windows: pd.DataFrame) -> pd.DataFrame:
    """The model scales its features by the subject's past, so it may call a few minutes of waking rest sleep."""
    doubtful = [
        name
        for name, summary in zip(names_of(summaries), summaries, strict=True)
        if summary.stage_source == "model" and len(set(summary.fractal["t"])) == 1
    ]
    is_doubtful = windows.recording.isin(doubtful)
    if (is_doubtful & windows.stage.notna() & (windows.stage != "W")).any():
        section.notes.append("A recording of one window counts as unscored here, since the model is unsure so early.")
    return windows.assign(stage=windows.stage.mask(is_doubtful))


def analyse(summaries: Sequence[Summary]) -> Section:
    section = Section("fractal", TITLE, WORDS, off_page={"median"})
    as_scored = section.tables["fractal_windows"] = window_table(summaries)
    windows = _without_doubtful_stages(section, summaries, as_scored)
    regional = by_region(windows)
    factors = _varying_factors(windows)
    section.finding = _finding(windows, regional[regional.region == ALL_CHANNELS])
    section.metrics = windows.groupby("subject", as_index=False)[list(FRACTAL)].mean()
    section.results["median"] = windows[list(FRACTAL)].median().to_dict()
    _name_caveats(section, summaries, windows)
    _add_means(section, as_scored, regional, factors)
    designs = _add_tests(section, windows, regional) if len(summaries) > 1 else []
    _add_contrasts(section, windows, regional, designs)
    paired.add_channel_tests(section, as_scored, _varying_factors(as_scored))
    if summaries[0].settings.species == "human":
        _name_places(section, windows)
        _add_maps(section, windows)
        norms.add_paper_ranges(section, summaries, windows)
    norms.add_noise_tests(section, summaries, windows)
    unit = "µV²/Hz" if all(summary.eeg_unit for summary in summaries) else "unit unknown"
    power.add_power(section, windows, regional, factors, unit)
    return section
