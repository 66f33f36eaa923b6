"""The paper's mixed models (its Tables S1 to S6), with the covariates that a cohort can support."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import pandas as pd

from ultradian.offline.analyses.lids.mixed import FEWEST_UNITS, Fit, NoFitError, fit_mixed
from ultradian.offline.analyses.lids.words import MEASURES, in_a_sentence
from ultradian.offline.analyses.section import with_fdr
from ultradian.offline.analyses.wording import counted, stage_word

log = logging.getLogger(__name__)

FEWEST_SUBJECTS_FOR_COVARIATES = 8

_COVARIATE_WORDS = {"age_years": "age", "sex": "sex"}
_CHANGE_THE_DECLINE = ("age_years", "each_hour")
_FEWEST_BOUTS_FOR_LENGTH = 8
# A phase is cut where it is rarest, to make it a line: at the trough for onset, and on the rising flank for offset.
_CUT_DEG = {"onset_phase_deg": 180, "offset_phase_deg": 270}


def _varies_enough(values: pd.Series) -> bool:
    """Whether three values or more are other than the commonest."""
    return values.count() - max(values.value_counts(), default=0) >= FEWEST_UNITS


@dataclass
class Models:
    """Fits models to tables that have `subject`, `sex` and `age_years`, and gathers their effects and what to tell.

    Covariates are centred, so every other effect holds at their means. With under three subjects, the bouts are the
    independent units.
    """

    covariates: list[str] = field(default_factory=list)
    groups: Sequence[str] = ()  # to be compared with the first of them
    notes: list[str] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def for_people(cls, table: pd.DataFrame, groups: Sequence[str] = ()) -> Models:
        """A covariate is used if half of the subjects have it, and eight at least. The others are then left out."""
        models = cls(groups=groups)
        people = table.groupby("subject")[list(_COVARIATE_WORDS)].first()
        for name, word in _COVARIATE_WORDS.items():
            known = people.dropna(subset=[*models.covariates, name])
            if people[name].isna().all():
                continue
            if len(known) < max(FEWEST_SUBJECTS_FOR_COVARIATES, len(people) / 2):
                models.notes.append(
                    f"The models leave out {word}: it is known for {len(known)} of {counted(len(people), 'subject')}, "
                    f"and they need half, and {FEWEST_SUBJECTS_FOR_COVARIATES} at least."
                )
            elif not _varies_enough(known[name]):
                models.notes.append(f"The models leave out {word}: under three subjects differ from the rest in it.")
            else:
                models.covariates.append(name)
        lacking = sorted(set(table.subject[table[models.covariates].isna().any(axis=1)]))
        if lacking:
            wanted = " or ".join(_COVARIATE_WORDS[name] for name in models.covariates)
            models.notes.append(f"Left out of the models, for lack of {wanted}: {', '.join(lacking)}.")
        return models

    @property
    def effects(self) -> pd.DataFrame:
        """Every effect so far, with the false discovery rate held over them."""
        return with_fdr(self.rows)

    def decline(self, cycles: pd.DataFrame, measure: str, as_published: bool = False) -> Fit | None:
        """Level or range against the cycle's number, with a random slope for each subject (Tables S3 and S4).

        Cycles are compared within their bout. `as_published` compares them across bouts too. Late cycles then come
        from the bouts of short period, whose range is narrower, and that passes for a decline.
        """
        table = self._complete(cycles, measure)
        effects = self._effects(table)
        cycle = table.cycle - (table.cycle.mean() if as_published else table.groupby("bout").cycle.transform("mean"))
        slopes = [name for name in effects if name in _CHANGE_THE_DECLINE or name.startswith("group ")]
        effects = effects.assign(cycle=cycle, **{f"cycle:{name}": cycle * effects[name] for name in slopes})
        return self._fit(table, measure, effects, cycle, [table.bout])

    def of_bouts(self, bouts: pd.DataFrame, measure: str) -> Fit | None:
        """A bout's length, period or phase (Figure 3A, and Tables S5 and S6)."""
        table = self._complete(bouts.assign(bout=bouts.index), measure)
        if measure in _CUT_DEG:
            table = table.assign(**{measure: (table[measure] - _CUT_DEG[measure]) % 360})
        effects = self._effects(table.drop(columns=measure))
        return self._fit(table, measure, effects) if len(effects.columns) else None

    def by_stage(self, bins: pd.DataFrame, measure: str, stages: Sequence[str]) -> list[dict[str, Any]]:
        """Each pair of stages compared, allowing for the hours asleep (Table S1)."""
        table = self._complete(bins[bins.stage.isin(stages)], measure)
        effects = self._effects(table).assign(
            hours_asleep=table.hours_asleep, **{stage: table.stage == stage for stage in stages[1:]}
        )
        hour = table.bout.astype(str) + " " + (table.hours_asleep // 1).astype(str)
        fit = self._fit(table, measure, effects, table.hours_asleep, [table.bout, hour], unlisted=stages)
        return [
            {"measure": measure, "stages": f"{stage_word(deeper)} minus {stage_word(lighter)}"}
            | fit.test({deeper: 1, lighter: -1})
            for lighter, deeper in combinations(stages, 2)
            if fit
        ]

    def by_sleep_cycle(self, tenths: pd.DataFrame) -> Fit | None:
        """LIDS against the number of the NREM-REM cycle (Table S2)."""
        table = self._complete(tenths, "lids")
        table = table.groupby(["bout", "cycle"], as_index=False).agg(
            {"lids": "mean"} | dict.fromkeys(["subject", *self.covariates], "first")
        )
        effects = self._effects(table).assign(sleep_cycle=table.cycle)
        return self._fit(table.assign(cycle_lids=table.lids), "cycle_lids", effects, table.cycle, [table.bout])

    def _complete(self, table: pd.DataFrame, measure: str) -> pd.DataFrame:
        return table.dropna(subset=[measure, *self.covariates])

    def _effects(self, table: pd.DataFrame) -> pd.DataFrame:
        """Age, sex, the bout's length and the group, as far as the table has them."""
        effects = pd.DataFrame(index=table.index)
        if "age_years" in self.covariates:
            effects["age_years"] = table.age_years - table.age_years.mean()
        if "sex" in self.covariates:
            effects["male"] = table.sex == "male"
        lengths = table.groupby("bout").hours.first() if "hours" in table else pd.Series()
        if len(lengths) >= _FEWEST_BOUTS_FOR_LENGTH and _varies_enough(lengths):
            effects["each_hour"] = table.hours - lengths.mean()
        for group in self.groups[1:]:
            effects[f"group {group}"] = table.group == group
        return effects.astype(float)

    def _fit(
        self,
        table: pd.DataFrame,
        measure: str,
        effects: pd.DataFrame,
        slope: pd.Series | None = None,
        nested: Sequence[pd.Series] = (),
        unlisted: Sequence[str] = (),
    ) -> Fit | None:
        unit = table.subject if table.subject.nunique() >= FEWEST_UNITS else table.bout
        name = in_a_sentence(MEASURES[measure])
        try:
            fit = fit_mixed(table[measure], effects, unit, slope, nested)
        except NoFitError as error:
            self._warn(f"There is no model of {name}: {error}.")
            return None
        if fit.lacks_slopes:
            self._warn(f"The model of {name} did not converge with random slopes, and has random intercepts only.")
        listed = [factor for factor in effects if factor not in unlisted]
        self.rows += [{"measure": measure, "factor": factor} | fit.test({factor: 1}) for factor in listed]
        return fit

    def _warn(self, text: str) -> None:
        log.warning("Warning: %s", text)
        self.notes.append(text)
