"""The HTTP routes that describe the measures, built in or installed."""

import functools
import operator
from dataclasses import asdict
from typing import Any

import msgspec
from fastapi import APIRouter

from ultradian.online.measure import Measure
from ultradian.online.registry import all_measures, update_classes


def _description(measure: Measure) -> dict[str, Any]:
    kinds = list(measure.kinds)
    charts = [asdict(chart) | {"id": chart.id or measure.name, "kind": kinds[0]} for chart in measure.charts]
    return {"name": measure.name, "kinds": kinds, "charts": charts}


def measure_routes() -> APIRouter:
    router = APIRouter(prefix="/api")

    @router.get("/measures")
    async def measures() -> Any:
        """Each measure's name, kinds of update and charts."""
        return [_description(measure) for measure in all_measures()]

    @router.get("/schema")
    async def schema() -> Any:
        """The JSON Schema of an update."""
        return msgspec.json.schema(functools.reduce(operator.or_, update_classes().values()))

    return router
