"""Propensity models: a mixture for each range of `rem_pre_s`, published or read from a model file."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ultradian.errors import InputError
from ultradian.online.model_files import read_json
from ultradian.online.rem.mixtures import HumanMixture, Mixture, RodentMixture
from ultradian.stream.packets import Species
from ultradian.stream.settings import explain

Phase = Literal["light", "dark"]

# Akhavan et al. 2026, Tables S1 to S4 (w1, mu1, sigma1, mu2, sigma2) and Table S12 (a, w, r, mu, sigma).
# Each row is one bin of `rem_pre_s`, between two neighbouring edges.
_RODENT_EDGES_S = (0, 30, 60, 90, 120, 150, None)
_RODENT_TABLES = {
    "mouse-light": (
        (0.570364, 4.679818, 0.747388, 5.584552, 0.428502),
        (0.274363, 4.139118, 0.795511, 5.699581, 0.457006),
        (0.211115, 3.962436, 1.006828, 6.073470, 0.374800),
        (0.081130, 3.715733, 0.997149, 6.241783, 0.335687),
        (0.060897, 3.497884, 0.701369, 6.341828, 0.307352),
        (0.060199, 5.989144, 0.585698, 6.501553, 0.254413),
    ),
    "mouse-dark": (
        (0.175742, 4.118561, 0.609007, 5.405572, 0.508734),
        (0.222775, 4.107440, 1.201124, 5.755275, 0.459099),
        (0.072323, 3.638997, 0.809157, 6.093499, 0.397896),
        (0.854246, 6.212131, 0.291010, 6.656193, 0.159850),
        (0.168139, 5.926227, 0.816934, 6.444326, 0.221955),
        (0.142958, 4.037990, 1.207258, 6.400520, 0.202394),
    ),
    "rat-light": (
        (0.564796, 3.130091, 1.064274, 5.091941, 0.687526),
        (0.504750, 3.770096, 1.129371, 5.716675, 0.526266),
        (0.357612, 2.829082, 0.682314, 5.501217, 0.693970),
        (0.545531, 3.692626, 1.203597, 5.878608, 0.426530),
        (0.348783, 3.318593, 0.925519, 5.866989, 0.504289),
        (0.325012, 2.920484, 0.809527, 6.014627, 0.493327),
    ),
    "rat-dark": (
        (0.536597, 3.163676, 1.059356, 5.046773, 0.712614),
        (0.481607, 3.678129, 1.007557, 5.755845, 0.524027),
        (0.338321, 2.814225, 0.554891, 5.515701, 0.651625),
        (0.373850, 3.174141, 0.984049, 5.615120, 0.638786),
        (0.301097, 3.174769, 0.789621, 5.814754, 0.550853),
        (0.321076, 2.974512, 0.744634, 5.986087, 0.504694),
    ),
}
_HUMAN_EDGES_S = (0, 300, 720, None)
_HUMAN_TABLE = (
    (0.3541, 0.8753, 0.1329, 58.8130, 16.6844),
    (0.3056, 0.7733, 0.1126, 64.0311, 16.4390),
    (0.1470, 0.5231, 0.0630, 69.4299, 16.2589),
)
HUMAN_POOLED = HumanMixture(a=0.2922, w=0.7481, r=0.1081, mu=65.5819, sigma=16.6177)


def mixture_class(species: object) -> type[HumanMixture] | type[RodentMixture]:
    """The form of mixture that the paper uses for a species."""
    return HumanMixture if species == "human" else RodentMixture


class ModelBin(BaseModel):
    """The mixture for cycles whose REM bout lasted from `rem_pre_s[0]` up to, but not including, `rem_pre_s[1]`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    rem_pre_s: tuple[float, float | None]  # the last bin has no upper edge
    params: HumanMixture | RodentMixture


class PropensityModel(BaseModel):
    """What the monitor needs of a model file. The file's fit statistics are left aside."""

    model_config = ConfigDict(frozen=True)

    name: str
    species: Species
    bins: tuple[ModelBin, ...]
    dark: PropensityModel | None = None  # for the dark phase, if that was fitted apart

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        edges = [each.rem_pre_s for each in self.bins]
        in_order = all(low < (high or 0) == next_low for (low, high), (next_low, _) in pairwise(edges))
        ends_open = bool(edges) and edges[-1][1] is None
        if not (in_order and ends_open):
            raise ValueError("the bins must follow each other in order, and the last must end in null")
        if not all(isinstance(each.params, mixture_class(self.species)) for each in self.bins):
            raise ValueError(f"the params are not those of a {self.species} model")
        return self

    def mixture(self, rem_pre_s: float) -> Mixture:
        """The distribution of NREM time after a REM bout of this length."""
        for each in self.bins:
            _, upper_s = each.rem_pre_s
            if upper_s is not None and rem_pre_s < upper_s:
                return each.params
        return self.bins[-1].params


@cache
def published(species: Species, phase: Phase = "light") -> PropensityModel:
    """The paper's model. People have one for both phases."""
    if species == "human":
        return _from_table("human", species, _HUMAN_EDGES_S, _HUMAN_TABLE)
    name = f"{species}-{phase}"
    return _from_table(name, species, _RODENT_EDGES_S, _RODENT_TABLES[name])


def _from_table(
    name: str, species: Species, edges_s: Sequence[int | None], table: Sequence[Sequence[float]]
) -> PropensityModel:
    mixture = mixture_class(species)
    bins = []
    for rem_pre_s, row in zip(pairwise(edges_s), table, strict=True):
        params = dict(zip(mixture.model_fields, row, strict=True))
        bins.append({"rem_pre_s": rem_pre_s, "params": mixture(**params)})
    return PropensityModel.model_validate({"name": name, "species": species, "bins": bins})


def load_model(path: Path) -> PropensityModel:
    """The model in a file that a refit wrote."""
    content, _ = read_json(path)
    return _parse(content, path.name, path)


def _parse(content: dict[str, Any], name: str, path: Path) -> PropensityModel:
    species = content.get("species")
    bins = content.get("bins")
    if isinstance(bins, list):
        _parse_params(bins, mixture_class(species), path)
    dark = content.get("dark")
    if isinstance(dark, dict):
        content["dark"] = _parse({"species": species, "bins": dark.get("bins")}, f"{name} (dark)", path)
    try:
        return PropensityModel.model_validate({"name": name} | content)
    except ValidationError as error:
        raise InputError(explain(error, str(path))) from None


def _parse_params(bins: list[Any], mixture: type[Mixture], path: Path) -> None:
    """Turn each bin's `params` into the species' own mixture, so that an error names that mixture's key."""
    for number, each in enumerate(bins):
        if isinstance(each, dict) and isinstance(each.get("params"), dict):
            needed = {key: value for key, value in each["params"].items() if key in mixture.model_fields}
            each["params"] = mixture.parse(needed, str(path), ("bins", str(number), "params"))
