"""Threads, forks, Ctrl-C and memory limits."""

import os
import signal
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

from ot_son import (
    SONClassTransport,
    SONTransport,
    _kernels,
    knn_weights,
    solve_batch,
    son_regularized,
)
from ot_son._machine import memory, threads
from ot_son._solver.choice import choose
from ot_son._solver.method import Size

from .problems import clouds
from .processes import linux, output, start


def threaded_solve(count=None, seed=0):
    rng = np.random.default_rng(seed)
    (Xs, ys), (Xt, _) = clouds(rng, 400), clouds(rng, 350)
    R, S = knn_weights(Xs, ys), knn_weights(Xt)
    M = ((Xs[:, None] - Xt) ** 2).sum(axis=2)  # ot.dist rounds by the number of BLAS threads
    return son_regularized([], [], M, 2, R, S, stopThr=1e-2, numThreads=count)


solved_once = cache(threaded_solve)


def test_the_plan_does_not_depend_on_the_thread_count():
    for count in (2, 5, "max"):
        np.testing.assert_array_equal(solved_once(count), solved_once(1))
    np.testing.assert_array_equal(threaded_solve(20), threaded_solve(20))


@pytest.mark.parametrize("count", [1, None])
def test_two_calls_at_once_keep_their_order_and_errors(count):
    with threads.thread_limit(count):
        assert threads.at_once(lambda: 1, lambda: 2) == [1, 2]
        with pytest.raises(ZeroDivisionError):
            threads.at_once(lambda: 1, lambda: 1 / 0)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def threaded_blas():
    with threadpool_limits(2, "blas"):
        yield


def test_numthreads_limits_the_spectral_methods_blas(threaded_blas, monkeypatch):
    seen, before, smooth_edges = [], blas_threads(), _kernels.smooth_edges
    monkeypatch.setattr(
        _kernels, "smooth_edges", lambda *a: seen.append(blas_threads()) or smooth_edges(*a)
    )
    threads._pools.cache_clear()
    son_regularized([], [], 1 - np.eye(9), 1, method="spectral", numThreads=1)
    assert seen and all(counts == {1} for counts in seen) and blas_threads() == before


def test_overlapping_blas_limits_restore_the_count(threaded_blas):
    before, first, second = blas_threads(), threads.blas_limit(1), threads.blas_limit(64)
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert blas_threads() == before
    second.__exit__(None, None, None)
    assert blas_threads() == before


@linux
def test_any_thread_can_limit_blas_after_a_fit():
    code = """
import joblib, ot_son, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from tests.test_machine import blas_threads

def limited(count):
    with threadpoolctl.threadpool_limits(count, "blas"):
        return blas_threads()

X, y = np.random.default_rng(0).random((90, 3)), np.arange(90) % 3
with ThreadPoolExecutor(1) as pool:
    pool.submit(threadpoolctl.threadpool_limits, 2, "blas").result()  # for good: its thread ends
with joblib.parallel_config("threading"):
    for jobs in (1, 4, 4):
        ot_son.fit_targets(X, y, [X] * 4, n_jobs=jobs)
        with ThreadPoolExecutor(1) as pool:
            print(pool.submit(limited, 1).result(), blas_threads())
"""
    assert output(code).splitlines() == ["{1} {2}"] * 3


def test_threadpool_limits_reach_the_kernels():
    free = threads.Team(None, 10**9).workers
    with threadpool_limits(1):
        assert threads.Team(64, 10**9).workers == 1
    assert threads.Team(None, 10**9).workers == free


def test_concurrent_solves_agree_with_serial_ones():
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(lambda seed: threaded_solve(seed=seed), range(4)))
    for seed, plan in enumerate(plans):
        np.testing.assert_array_equal(plan, threaded_solve(seed=seed))


def test_joblib_workers_agree():
    joblib = pytest.importorskip("joblib")
    for plan in joblib.Parallel(2)(joblib.delayed(threaded_solve)(2) for _ in range(2)):
        np.testing.assert_array_equal(plan, solved_once(2))


def test_threads_are_limited_and_shared(monkeypatch):
    first, second = threads.Team(64, 10**9), threads.Team(64, 10**9)
    with first.at_work(), second.at_work():
        assert first.workers + second.workers <= max(2, threads.usable_cores())
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.Team(64, 10**9).workers == 1


@pytest.fixture
def clock(monkeypatch):
    """That of an idle machine with four cores."""
    clock = SimpleNamespace(wall=0, cpu=0)
    clock.perf_counter, clock.process_time = lambda: clock.wall, lambda: clock.cpu
    monkeypatch.setattr(threads, "time", clock)
    monkeypatch.setattr(threads, "usable_cores", lambda: 4)
    monkeypatch.setattr(_kernels, "thread_limit", lambda: 4)
    monkeypatch.setattr(_kernels, "OPENMP", True)
    return clock


def stretch(team, clock, seconds, cores):
    with team.watched():
        clock.wall, clock.cpu = clock.wall + seconds, clock.cpu + cores * seconds


@pytest.mark.parametrize(("cores", "expected"), [(3.9, 4), (2.1, 2), (0.3, 1)])
def test_a_team_shrinks_while_others_have_the_cores(clock, cores, expected):
    stretch(team := threads.Team(None, 10**9), clock, 1, cores)
    assert team.workers == expected
    clock.wall += 60
    assert team.workers == 4


def test_short_solves_notice_together_that_others_have_the_cores(clock):
    for _ in range(3):
        team = threads.Team(None, 10**9)
        assert team.workers == 4
        stretch(team, clock, 0.4 * threads.WATCH, 2.1)
    assert threads.Team(None, 10**9).workers == 2
    assert threads.search_workers() == 4


def test_a_team_that_asks_for_few_cores_shrinks_no_other(clock):
    stretch(threads.Team(2, 10**9), clock, 0.9 * threads.WATCH, 2)
    stretch(team := threads.Team(None, 10**9), clock, 0.2 * threads.WATCH, 4)
    assert team.workers == 4


@linux
def test_a_forked_child_does_not_hang():
    code = """
from tests.test_machine import threaded_solve
plan = threaded_solve(2)
if os.fork() == 0:
    print(np.array_equal(threaded_solve(2), plan), flush=True)
    os._exit(0)
os.wait()
"""
    assert output(code) == "True"


@linux
@pytest.mark.parametrize("method", ["stochastic", "saga", "spectral"])
def test_ctrl_c_stops_an_endless_solve(method):
    options = f"method={method!r}, stopThr=0, numItermax=10**9"
    assert_interrupted(f"ot_son.son_regularized([], [], M, 0.01, R, R, {options})")


@linux
def test_ctrl_c_stops_a_batch():
    assert_interrupted(
        "ot_son.solve_batch(np.tile(M[:64, :64], (2000, 1, 1)), 0.01, tol=1e-9)", wait=2
    )


def assert_interrupted(call, wait=0.5):
    code = f"""
import signal, ot_son
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
M, R = rng.random((2, 300, 300))
try:
    print("ready", flush=True)
    {call}
except KeyboardInterrupt:
    print("interrupted")
"""
    with start(code) as process:
        try:
            process.stdout.readline()
            time.sleep(wait)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0].strip() == "interrupted"
        finally:
            process.kill()


@linux
def test_a_problem_beyond_a_memory_cap_is_refused():
    code = """
import resource, ot_son
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
try:
    ot_son.son_regularized([], [], np.ones((1000, 1000)), 1, method="stochastic", stopThr=5e-5)
except MemoryError as error:
    print(error)
"""
    message = output(code)
    assert "needs about 4." in message and 'method="spectral" needs' in message


@linux
def test_many_classes_wide_features_and_huge_stacks_are_refused_under_a_cap():
    code = """
import resource, ot_son
from ot_son import SONClassTransport, SONTransport, solve_batch
X, y = np.random.default_rng(0).random((6000, 3)), np.arange(6000).astype(str)
wide = np.ones((1000, 40_000)), y[:1000], np.ones((1000, 40_000))
narrow = np.broadcast_to(np.int8(1), (10**4, 10**5))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.RLIM_INFINITY))
for call, *arguments in [
    (SONClassTransport().fit, X, y, X[:50]), (SONTransport(two_stage="classes").fit, X, y, X[:50]),
    (SONClassTransport().fit, *wide), (SONTransport().fit, *wide), (SONTransport().fit, narrow),
    (solve_batch, np.broadcast_to(1.0, (10**8, 2, 2))), (solve_batch, [X] * 10**5),
]:
    try:
        call(*arguments)
    except MemoryError as error:
        print(str(error).partition(" needs about ")[0])
"""
    assert output(code).splitlines() == [
        *["Learning the 6000 classes of ys"] * 2,
        *["Working on 2000 samples of Xs and Xt with 40000 features"] * 2,
        "Reading Xs as float64",
        "This stack of 100000000 problems",
        "This stack of 100000 problems",
    ]


@pytest.mark.parametrize("size", [40, 1100])
def test_fits_work_where_the_default_integer_has_32_bits(size, monkeypatch):
    """As on Windows before NumPy 2."""

    def narrowed(function):
        def call(*arguments, **options):
            made = function(*arguments, **options)
            typed = any(given is np.int64 for given in (*arguments, *options.values()))
            ours = sys._getframe(1).f_globals["__name__"].startswith("ot_son")
            return made.astype(np.int32) if ours and made.dtype == np.int64 and not typed else made

        return call

    X, y = clouds(np.random.default_rng(0), size, spread=0.3)
    for name in ("arange", "array", "empty", "full", "zeros"):
        monkeypatch.setattr(np, name, narrowed(getattr(np, name)))
    for model in (SONTransport(tol=1e-2), SONClassTransport()):
        assert (model.fit(X, y, X + 0.1).transform_labels(y).argmax(axis=1) == y).all()
        assert np.isfinite(model.transform(X + 0.01)).all()


def test_absurd_sizes_are_refused_before_any_allocation():
    with pytest.raises(MemoryError, match="GB"):
        son_regularized([], [], np.broadcast_to(1.0, (10**6, 10**6)), 1)
    with pytest.raises(MemoryError, match="GB"):
        SONTransport().fit(Xs=np.zeros((10**6, 1)), Xt=np.zeros((10**6, 1)))


@pytest.fixture
def system_files(tmp_path, monkeypatch):
    """The folder that stands in for those of the processes and of the control groups."""
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job/step", {"job/memory.max": "900", "job/memory.current": "500",
                          "job/memory.stat": "inactive_file 60\nslab_reclaimable 40\nslab 90",
                          "job/step/memory.max": "max", "job/step/memory.current": "400"}),
        ("4:memory:/hidden\n2:cpu,cpuacct:/", {
            "memory/memory.limit_in_bytes": "900", "memory/memory.usage_in_bytes": "400"}),
        ("0::/job\n2:cpuacct,cpu:/", {
            "job/memory.max": "max", "job/memory.high": "900", "job/memory.current": "400"}),
    ],
)  # fmt: skip
def test_container_limits_are_read(system_files, line, files):
    for name, content in {"self/cgroup": line, **files}.items():
        (system_files / name).parent.mkdir(parents=True, exist_ok=True)
        (system_files / name).write_text(content + os.linesep)
    assert memory.available_memory() == 500


@pytest.mark.parametrize(("setting", "cores"), [("", 3), ("2,1", 2), ("8", 3), ("many", 3)])
def test_the_cores_are_joblibs_within_the_openmp_setting(monkeypatch, setting, cores):
    monkeypatch.setattr(threads, "cpu_count", lambda: 3)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert threads.usable_cores() == cores


@linux
def test_a_process_name_of_any_bytes_stops_nothing():
    code = """
open("/proc/self/comm", "wb").write(b"caf\\xe9) 1")
import ot_son
from ot_son._machine.memory import available_memory
print(ot_son.solve([[0, 1], [1, 0]]).status, 0 < available_memory() < np.inf)
"""
    assert output(code) == "Converged True"


def test_auto_chooses_by_density_shape_and_memory(free_memory):
    def names(*size):
        return [phase.__name__ for phase in choose(Size(*size, 1e-3), "auto")]

    free_memory(1e10)
    assert names(2000, 1800, 12000, 11000) == names(150, 5000, 11175, 30000) == ["ProximalPoint"]
    assert names(10, 10**6, 0, 6 * 10**6) == names(9000, 30, 50000, 0) == ["ShortSide"]
    assert names(100, 100, 4950, 0) == ["Small", "ProximalPoint"]
    assert names(1000, 1000, 100000, 100000) == ["SmoothedGradient", "ProximalPoint"]
    free_memory(1.6e8)
    assert names(1000, 1000, 100000, 100000) == names(1000, 1000, 45000, 45000)
    assert names(1000, 1000, 45000, 45000) == ["SmoothedGradient"]


def test_a_stall_without_the_memory_to_go_on_is_reported(free_memory):
    free_memory(3e7)
    M = np.random.default_rng(0).random((200, 200))
    with pytest.warns(UserWarning, match="did not converge.*does not fit in memory"):
        log = son_regularized([], [], M, 0.02, stopThr=1e-14, log=True)[1]
    assert list(log["phases"]) == ["smoothed gradient"] and log["gap"] < 1e-3


def test_sparse_weights_are_never_made_dense():
    m, rng = 12_000, np.random.default_rng(0)
    tracemalloc.start()
    R = knn_weights(rng.normal(size=(m, 3)))
    son_regularized([], [], rng.random((m, 4)), 0.01, R, 0, stopThr=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sp.issparse(R) and peak < m * m


def test_a_stack_of_nested_lists_is_checked_too(free_memory):
    free_memory(4e7)
    with pytest.raises(MemoryError, match="stack of 200 problems"):
        solve_batch([np.ones((100, 100)).tolist()] * 200)


def test_the_free_memory_is_psutils_where_there_is_no_cap(system_files, monkeypatch):
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=1234))
    assert memory.available_memory() == 1234
