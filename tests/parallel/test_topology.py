"""Placement on machines that we do not have, described by fake sysfs and cgroup trees."""

import threading

import pytest

from adabatch_mp._parallel import threads, topology

from ..support.jobs import fit


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def describe(files, allowed=range(16)):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(topology, "ROOT", tmp_path)
        monkeypatch.setattr(topology, "CAN_PIN", True)
        monkeypatch.setattr(topology, "allowed_cpus", lambda: set(allowed))

    return describe


def sockets(*nodes, siblings=lambda cpu: f"{cpu % 8},{cpu % 8 + 8}"):
    system = "sys/devices/system"
    files = {f"{system}/node/node{node}/cpulist": cpus for node, cpus in enumerate(nodes)}
    return files | {
        f"{system}/cpu/cpu{cpu}/topology/thread_siblings_list": siblings(cpu) for cpu in range(16)
    }


TWO_SOCKETS = sockets("0-3,8-11", "4-7,12-15")
FIRST, SECOND = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]


def node_cpus(workers):
    chosen = topology.choose_cpus(workers, "node")
    assert len({cpus[0] for cpus in chosen}) == min(workers, len(chosen[0]))
    return [sorted(cpus) for cpus in chosen]


def test_workers_share_one_node_while_it_has_room(machine):
    machine(TWO_SOCKETS)
    assert topology.node_cores() == [[0, 8], [1, 9], [2, 10], [3, 11]]
    assert node_cpus(2) == [FIRST] * 2
    assert node_cpus(8) == [FIRST] * 8
    assert node_cpus(9) == [list(range(16))] * 9
    assert topology.choose_cpus(2, None) == [[], []]


def test_every_core_gets_a_worker_before_any_gets_two(machine):
    machine(TWO_SOCKETS)
    assert topology.choose_cpus(6, "core") == [[0], [1], [2], [3], [8], [9]]
    assert topology.choose_cpus(18, "core") == [[cpu % 16] for cpu in range(18)]


def test_siblings_numbered_side_by_side_and_a_node_of_memory_alone(machine):
    machine(sockets("", "0-7", "8-15", siblings=lambda cpu: f"{cpu & ~1}-{cpu | 1}"))
    assert topology.choose_cpus(5, "core") == [[0], [2], [4], [6], [1]]


@pytest.mark.parametrize(("cpu", "expected"), [(9, FIRST), (13, SECOND)])
def test_of_equal_nodes_the_callers_own_is_taken(machine, cpu, expected):
    fields = ["S", *["0"] * 35, str(cpu), "0"]  # from the third, up to the 39th and beyond
    machine(TWO_SOCKETS | {"proc/thread-self/stat": f"7 (odd) name) {' '.join(fields)}"})
    assert node_cpus(2) == [expected] * 2


@pytest.mark.parametrize(
    ("allowed", "cores", "for_three"),
    [
        ({0, 5, 6, 13}, [[5, 13], [6]], [5, 6, 13]),
        ({0, 8, 4, 5}, [[4], [5]], [0, 4, 5, 8]),  # cores count, not hardware threads
        ({15}, [[15]], [15]),
    ],
)
def test_a_restricted_mask(machine, allowed, cores, for_three):
    machine(TWO_SOCKETS, allowed)
    assert topology.usable_cpu_count() == len(allowed)
    assert topology.node_cores() == cores
    assert node_cpus(3) == [for_three] * 3


def test_without_sysfs_each_cpu_is_a_core_of_one_node(machine):
    machine({}, {2, 3, 5})
    assert topology.node_cores() == [[2], [3], [5]]
    assert topology.usable_cpu_count() == 3


def cgroups(membership, files):
    return {"proc/self/cgroup": membership} | {
        f"sys/fs/cgroup/{name}": text for name, text in files.items()
    }


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        ("0::/a/b:c", {"a/cpu.max": "200000 100000", "a/b:c/cpu.max": "400000 100000"}, 2),
        ("0::/a", {"other/cpu.max": "100000 100000"}, 16),
        ("3:cpu,cpuacct:/a", version_1("cpu/a", 400000), 4),
        ("3:cpu,cpuacct:/a", version_1("cpu/a", -1), 16),
        ("3:cpu:/docker/unseen\n0::/", version_1("cpu", 200000), 2),  # mounted at its own folder
        ("3:cpu,cpuacct:/docker/unseen/job", version_1("cpu/job", 200000), 2),
        ("3:cpu,cpuacct:/unseen/a/b", version_1("cpu,cpuacct/a/b", 200000), 2),
        ("0::/docker/unseen/job", {"cpu.max": "max 100000", "job/cpu.max": "200000 100000"}, 2),
        ("4:cpuset:/a\n3:cpu:/", version_1("cpu/a", 100000), 16),
    ],
)
def test_cpu_quotas(machine, membership, files, expected):
    machine(cgroups(membership, files))
    assert topology.usable_cpu_count() == expected


def test_training_keeps_to_a_quota(machine):
    machine(cgroups("0::/", {"cpu.max": "100000 100000"}))
    assert fit(workers=-1).options["workers"] == 1
    assert fit(workers=None).options["workers"] == 1
    with pytest.warns(UserWarning, match="exceeds the 1 usable") as caught:
        assert fit(workers=2).options["workers"] == 2
    assert len(caught) == 1


def test_cpus_that_have_gone_do_not_stop_training(machine):
    machine({}, {1000, 1001})
    assert fit(pin="core").options["workers"] == 2


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a", {"a/memory.max": "max", "memory.max": 5000}, 5000),
        ("0::/", {"memory.max": 5000, "memory.stat": "anon 1000\nfile 3000\nshmem 500"}, 3500),
        ("0::/", {"memory.max": 5000, "memory.stat": "anon 6000"}, 0),
        ("0::/a", {"a/memory.max": "max", "a/memory.high": 4000, "memory.high": "max"}, 4000),
        ("4:memory:/docker/unseen/job", {"memory/job/memory.limit_in_bytes": 3000}, 3000),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": 5000,
                "memory/memory.stat": "shmem 1\ntotal_cache 3000\ntotal_rss 1000\ntotal_shmem 500",
            },
            3500,
        ),
    ],
)
def test_memory_limits_less_what_is_held(machine, membership, files, expected):
    machine(cgroups(membership, files))
    assert topology.available_memory() == expected


def test_threads_keep_the_order_of_results_and_of_errors():
    later_failed = threading.Event()

    def fail(number):
        if number == 0:
            later_failed.wait(10)
        later_failed.set()
        raise IndexError(number)

    assert threads.map_threads(str, range(100), 3) == list(map(str, range(100)))
    with pytest.raises(IndexError, match="0"):
        threads.map_threads(fail, range(100), 3)


def test_the_warning_of_too_many_workers_names_the_callers_line(machine):
    machine(cgroups("0::/", {"cpu.max": "100000 100000"}))
    with pytest.warns(UserWarning, match="exceeds the 1 usable") as caught:
        fit(workers=2)
    assert caught[0].filename == fit.__code__.co_filename
