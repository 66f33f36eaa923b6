"""The manual: its configuration page is current, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

from scripts import configuration_page
from ultradian.online import settings
from ultradian.online.measure import Measure
from ultradian.server.config import Config, ConfigFile
from ultradian.server.subject_config import SubjectConfig
from ultradian.stream.settings import Frozen

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_setting_has_a_description():
    every = [*configuration_page.settings_in(ConfigFile), *configuration_page.settings_in(SubjectConfig)]
    assert {"alerts.for", "fractal.theta.order", "eeg.lsl"} <= {setting.key for setting in every}
    assert not [setting.key for setting in every if not setting.field.description]


def test_the_configuration_page_is_current_whatever_measures_are_installed(monkeypatch):
    class SpindleSettings(Frozen):
        threshold: float = 1.0

    spindles = Measure(name="spindles", estimator=lambda *_: None, settings=SpindleSettings)
    monkeypatch.setattr(settings, "installed_measures", lambda: (spindles,))
    assert settings.Settings().spindles.threshold == 1
    written = configuration_page.PAGE.read_text(encoding="utf-8")
    assert written == configuration_page.page(), "Run: python -m scripts.configuration_page"


def test_every_link_and_anchor_resolves():
    broken = []
    for page in [ROOT / "README.md", *PAGES]:
        for link in re.findall(r"\]\((?!https?://)([^)\s]+)\)", prose(page)):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert not broken


def test_every_file_of_ours_that_a_page_names_exists():
    missing = []
    for page in [ROOT / "README.md", *PAGES]:
        text = page.read_text(encoding="utf-8")
        paths = re.findall(r"(?<![\w/])(?:ultradian|tests|scripts|benchmarks|examples)/[\w/-]+\.(?:py|json)\b", text)
        in_package = re.findall(r"(?<![\w/])(?:stream|online|offline|server|cli)/[\w/]+\.py\b", text)
        paths += [f"ultradian/{path}" for path in in_package]
        for module in re.findall(r"-m ((?:scripts|benchmarks)\.\w+)", text):
            path = module.replace(".", "/")
            paths.append(path if (ROOT / path).is_dir() else f"{path}.py")
        missing += [(page.name, path) for path in paths if not (ROOT / path).exists()]
    assert not missing


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert not [page.name for page in PAGES if f"](docs/{page.name})" not in readme]


def test_the_tutorials_configuration_is_accepted():
    (text,) = re.findall(r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"))
    assert Config(tomllib.loads(text)).file.alerts
