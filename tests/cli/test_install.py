"""A plain install does everything on one machine."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from ultradian import extras
from ultradian.errors import InputError

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# Where each optional package may be imported.
OPTIONAL = {
    "nats": "ultradian/server/cluster/",
    "distributed": "ultradian/offline/cohort/dask_jobs.py",
    "neo": "ultradian/stream/files/eeg/ephys/neo_raw.py",
}


def distribution_name(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def third_party_imports(path):
    modules = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module)
    return {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"ultradian"}


def test_every_import_outside_the_extras_is_a_plain_dependency():
    declared = {distribution_name(requirement) for requirement in PROJECT["dependencies"]}
    providers = packages_distributions()
    undeclared = []
    for path in (ROOT / "ultradian").rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        for module in third_party_imports(path):
            is_in_its_place = module in OPTIONAL and name.startswith(OPTIONAL[module])
            if not is_in_its_place and not declared & set(map(distribution_name, providers.get(module, []))):
                undeclared.append((name, module))
    assert not undeclared


def test_the_advice_for_a_missing_package_matches_the_extras(monkeypatch):
    offered = PROJECT["optional-dependencies"]
    assert {*offered["nats"], *offered["all"]} == {"ultradian[nats]", *extras.OPTIONAL_PACKAGES.values()}
    monkeypatch.setitem(sys.modules, "nats", None)
    with pytest.raises(InputError, match=r'migrate needs .* pip install "nats-py'):
        extras.require("migrate", "nats")
