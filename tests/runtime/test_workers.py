"""However the work is split, the results are the same; and long work can be watched and stopped."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import resem_dsl as rd
from tests.designs import ADJUSTED, OUTCOMES, TRIAL


class Counting(Executor):
    """Passes tasks on, and notes which of them carry more than a few numbers."""

    def __init__(self, inner):
        self.inner, self.is_heavy = inner, []

    def submit(self, function, /, *arguments):
        self.is_heavy.append(any(isinstance(x, bytes) and len(x) > 10_000 for x in arguments))
        return self.inner.submit(function, *arguments)


def everything(schools, trial, **how):
    plan = rd.compile_design(ADJUSTED, schools)
    result = plan.simulate(**OUTCOMES, reps=320, seed=1, **how)
    test = rd.randomization_test(ADJUSTED, trial, **TRIAL, effect=40, draws=700, seed=1, **how)
    distances = [draw.M_T for draw in plan.draws(64, seed=1, **how)]
    return np.concatenate([result.estimates, result.lengths, test.distribution, distances])


@pytest.fixture(scope="module")
def alone(schools, trial):
    return everything(schools, trial, workers=1)


def test_threads_change_nothing(schools, trial, alone):
    np.testing.assert_array_equal(everything(schools, trial, workers=3), alone)
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(everything(schools, trial, executor=executor), alone)


@pytest.mark.slow
def test_processes_change_nothing(schools, trial, alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(everything(schools, trial, executor=executor), alone)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing_and_gets_the_population_once_a_worker(
    schools, trial, alone
):
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        np.testing.assert_array_equal(everything(schools, trial, executor=client), alone)
        counting = Counting(client.get_executor())
        rd.compile_design(ADJUSTED, schools).simulate(
            **OUTCOMES, reps=640, seed=1, executor=counting
        )
    # An executor cannot be told where to run a task, so a copy may land on a worker that has one.
    assert len(counting.is_heavy) >= 16
    assert 1 <= sum(counting.is_heavy) <= 5


def test_an_error_on_a_worker_reaches_the_caller(schools):
    plan = rd.compile_design("Survey(SRS(9) | mahalanobis(meals, ell) <= 1e-5)", schools)
    with ThreadPoolExecutor(2) as executor, pytest.raises(rd.NoAcceptableDraw):
        plan.draws(100, seed=1, max_tries=5, executor=executor)
    with pytest.raises(rd.ResemError, match="Executor"):
        plan.draws(2, executor=4)


ENDLESS = """
import resem_dsl as rd
text = "Assign(CRE(3000) | mahalanobis(meals, ell, api99) <= {})"
schools = rd.example_data("schools")
rd.compile_design(text.format(1), schools).draw(1)
plan = rd.compile_design(text.format(1e-12), schools)
try:
    print("searching", flush=True)
    plan.draws(4, seed=1, max_tries=10**15, workers={workers})
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_ctrl_c_stops_an_endless_search_and_a_pipe_gets_no_bar(workers):
    command = [sys.executable, "-c", ENDLESS.replace("{workers}", str(workers))]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert child.stdout.readline() == "searching\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60) == ("stopped\n", "")
        finally:
            child.kill()


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_a_bar_only_in_a_terminal(schools, capsys, monkeypatch, is_terminal):
    monkeypatch.setattr("resem_dsl.runtime.progress.QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    rd.compile_design(ADJUSTED, schools).simulate(**OUTCOMES, reps=64, seed=1)
    assert ("Simulating" in capsys.readouterr().err) == is_terminal
