"""Many recordings: here, on local processes and on a real Dask cluster."""

import json
import os
import signal
import subprocess
from functools import partial

import pytest

from tests.support.cluster import Dask
from tests.support.processes import COMMAND, free_port, start_command, ultradian, wait_until
from ultradian.errors import InputError
from ultradian.offline.cohort import dask_jobs, parallel
from ultradian.offline.cohort.parallel import CRASH, Failure, Workers

BOAS_CODES = '"0=W,1=N1,2=N2,3=N3,4=REM,8=unscored"'


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """One for all tests, since a worker takes seconds to load the analyses. Only one test may kill a worker."""
    with Dask(tmp_path_factory.mktemp("dask"), 2) as cluster:
        yield cluster


def cohort(data, path, step=1):
    nights = sorted([*data.glob("hypnograms/sleepedf/SC4???.csv"), *data.glob("hypnograms/boas/sub-*.tsv")])
    rows = [f"{night.stem},{night.parent.name},{night},{BOAS_CODES}" for night in nights[::step]]
    path.write_text("\n".join(["subject,group,hypnogram,stage_codes", *rows, "lost,boas,no-such-file.csv,"]))
    return len(rows)


def started(*arguments):
    return subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def kept(out):
    return len(list((out / ".progress").glob("[0-9a-f]*")))


def test_47_nights_give_the_same_bytes_on_dask_with_a_worker_killed_and_after_an_interruption(data, dask, tmp_path):
    table = tmp_path / "cohort.csv"
    assert cohort(data, table, 6) == 47
    analyze = ("analyze", "--cohort", table, "--out")
    ultradian(*analyze, tmp_path / "one", "--processes", 1)
    expected = (tmp_path / "one/results.json").read_bytes()
    assert [failure["subject"] for failure in json.loads(expected)["failures"]] == ["lost"]
    assert sum(len(group["recordings"]["recordings"]) for group in json.loads(expected)["groups"].values()) == 47

    command = (*analyze, out := tmp_path / "dask", "--scheduler", dask.address)
    with (tmp_path / "interrupted.log").open("w") as output:
        interrupted = start_command(command, output, output)
    try:
        wait_until(lambda: kept(out) >= 5, "some nights")
    finally:
        interrupted.kill()
        interrupted.wait()
    done = kept(out)
    assert 5 <= done < 35
    with started(*command) as resumed:
        wait_until(lambda: kept(out) > done, "more nights")
        dask.kill("worker0")
        assert kept(out) < 47
        log = resumed.stderr.read()
    assert resumed.returncode == 0, log
    assert f"after the {done} of 48 recordings" in log
    assert (out / "results.json").read_bytes() == expected
    assert not (out / ".progress").exists()


def test_refit_and_train_give_the_same_on_dask_and_leave_a_bad_recording_out(data, dask, tmp_path):
    cohort(data, table := tmp_path / "cohort.csv", 12)
    for command in (["refit", "--bootstrap", 3], ["train", "forecast", "--folds", 2]):
        for name, flags in (("here", []), ("dask", ["--scheduler", dask.address])):
            done = ultradian(*command, "--cohort", table, "--out", tmp_path / f"{name}.json", *flags)
            assert "Left out 'lost'" in done.stderr
        assert (tmp_path / "here.json").read_bytes() == (tmp_path / "dask.json").read_bytes()


def odd_job(number):
    if number == 2:
        os._exit(9)
    if number == 3:
        raise InputError("bad")
    return 10 // (4 - number)


def test_a_job_that_fails_or_ends_its_process_stops_no_other(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_PROCESSES_S", 0)
    results = dict(Workers(2).attempt(odd_job, {number: (number,) for number in range(7)}, "Jobs"))
    assert "ZeroDivisionError" in results.pop(4).cause
    assert results == {0: 2, 1: 3, 2: CRASH, 3: Failure("bad"), 5: -10, 6: -5}


def test_kept_processes_take_further_jobs_and_without_them_they_are_done_here():
    workers = Workers(2)
    with workers.keeping_processes():
        assert workers.begin(os.getpid)() == os.getpid()
        assert os.getpid() not in dict(workers.attempt(os.getpid, {0: (), 1: ()}, "Jobs", expected_s=60)).values()
        helper = workers.begin(os.getpid)()
        assert helper != os.getpid()
        with pytest.raises(ZeroDivisionError):
            workers.begin(partial(divmod, 1, 0))()
        os.kill(helper, signal.SIGKILL)
        wait_until(lambda: workers.begin(os.getpid)() == os.getpid(), "a job to be done here")


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:{}", "nonsense://127.0.0.1:{}"])
def test_a_scheduler_that_is_not_there(monkeypatch, address):
    monkeypatch.setattr(dask_jobs, "_CONNECT_S", 0.5)
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        Workers(scheduler=address.format(free_port())).map(abs, [(1,)], "Jobs")
