"""The three real recordings into one service, over both transports, seen by a websocket client and a browser."""

import json
from concurrent.futures import ThreadPoolExecutor

from playwright.sync_api import expect

from tests.support.processes import run_files, ultradian, unique
from tests.support.updates import assert_same

EEG_PANELS = ["hypnogram", "ratio", "dfa", "hfd", "power"]
PANELS = {
    "human": [*EEG_PANELS, "propensity", "burst-stats"],
    "mouse": [*EEG_PANELS, "propensity"],
    "wrist": ["hypnogram", "propensity", "activity", "lids"],
}


def night_flags(data, name):
    signal = ["--activity", data / "night/wrist.csv.gz"] if name == "wrist" else ["--eeg", data / f"night/{name}.edf"]
    species = "mouse" if name == "mouse" else "human"
    return [*signal, "--hypnogram", data / f"night/{name}.hypnogram.csv", "--species", species]


def test_live_values_are_those_of_run(data, broker, serve, page):
    service = serve(broker.config + '[lsl]\n[defaults]\nno_data_after = "10min"\n')
    expected = {name: run_files(*night_flags(data, name)) for name in PANELS}
    assert not [u for updates in expected.values() for u in updates if u["kind"] == "alert"]
    # The tests of `validate` send each long one over the other transport.
    for to, names in (("lsl", ["mouse", "wrist"]), (broker.url, ["mouse", "human"])):
        subjects = {unique(name): name for name in names}
        with service.websocket("&".join(f"subject={s}" for s in subjects)) as socket, ThreadPoolExecutor() as pool:
            replays = [
                pool.submit(ultradian, "replay", *night_flags(data, name), "--to", to, "--subject", s, "--speed", 0)
                for s, name in subjects.items()
            ]
            assert ["No monitor" in replay.result().stderr for replay in replays] == [False] * len(names)
            received = [json.loads(socket.recv(60)) for _ in range(sum(len(expected[name]) for name in names))]
        for subject, name in subjects.items():
            updates = [update for update in received if update["subject"] == subject]
            assert_same(updates, expected[name], 1e-9)
            assert updates == service.finished(subject)
            page.goto(f"{service.url}/#/subject/{subject}")
            expect(page.locator("#subject h1")).to_have_text(subject)
            page.locator("#more").evaluate("more => { more.open = true }")
            for panel in PANELS[name]:
                expect(page.locator(f"#panel-{panel}:not([data-points='0']) canvas")).to_be_visible()
    assert service.problems() == []
