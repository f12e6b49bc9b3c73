import dataclasses
import math
import os

import pytest

from cdfci_hpc import machine
from cdfci_hpc.commands.ranks.shares import Seat, divide
from cdfci_hpc.machine import limits

GB = 10**9


def seat(cpus, node=0, **changes):
    return dataclasses.replace(
        Seat(node, frozenset(cpus), math.inf, None, 1 << 62, 100 * GB, 0), **changes
    )


def threads(seats, working):
    return [share.threads for _, share in sorted(divide(seats, working).items())]


def test_unbound_ranks_divide_their_node():
    seats = [seat(range(128))] * 30 + [seat(range(8), node=30)]
    assert sorted(threads(seats, range(31))) == [4] * 22 + [5] * 8 + [8]
    shares = divide(seats, [0, 1, 30])
    assert [(shares[rank].threads, shares[rank].memory) for rank in (0, 30)] == [
        (64, 42.5 * GB),
        (8, 85 * GB),
    ]


def test_bound_ranks_take_over_the_cores_of_idle_ones():
    seats = [seat({2 * rank, 2 * rank + 1}) for rank in range(4)]
    assert divide(seats, range(4))[1].cpus == {2, 3}
    shares = divide(seats, [0, 3])
    assert shares[0].cpus > {0, 1}
    assert (shares[0].cpus | shares[3].cpus, shares[0].cpus & shares[3].cpus) == (
        set(range(8)),
        set(),
    )


def test_quotas_and_requests_hold():
    assert threads([seat(range(64), core_limit=6.0)] * 2, [0, 1]) == [3, 3]
    assert threads([seat(range(2))] * 5, range(5)) == [1] * 5
    assert threads([seat(range(64), requested_threads=2)], [0]) == [2]
    assert divide([seat([0], memory_limit=10 * GB, resident=GB)] * 2, [0])[0].memory == 7.5 * GB


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "4000000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "300000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "4000000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_cgroup_and_scheduler_limits(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    assert (machine.memory_limit(), machine.node_core_limit()) == (4 * GB, 3)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert (machine.memory_limit(), machine.node_core_limit()) == (2**31, 2)


def test_what_others_use_in_the_cgroup_is_not_free(tmp_path, monkeypatch):
    files = {
        "memory.max": 4 * GB,
        "memory.current": 3 * GB,
        "memory.stat": f"anon 5\ninactive_file {GB}",
    }
    for name, text in (files | {"membership": "0::/"}).items():
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    assert machine.free_memory() == 2 * GB


def test_budgets_that_exceed_the_allocation_are_lowered():
    seats = [seat({rank}, memory_limit=20 * GB, budget=8 * GB) for rank in range(4)]
    for share in divide(seats, range(4)).values():
        assert share.memory == 4.25 * GB and "32 GB for 4 ranks" in share.warning
    assert {(s.memory, s.warning) for s in divide(seats, [0, 1]).values()} == {(8 * GB, None)}


def test_pbs_counts_the_cores_of_one_rank(monkeypatch):
    monkeypatch.setenv("NCPUS", "4")
    seats = [seat(range(64), own_core_limit=machine.rank_core_limit())] * 3
    assert (threads(seats, range(3)), threads(seats, [0])) == ([4, 4, 4], [12])


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"LSB_MCPU_HOSTS": "other 8 {here} 3", "LSB_DJOB_NUMPROC": "11"}, 3),
        ({"LSB_DJOB_NUMPROC": "6"}, 6),
        ({"PE_HOSTFILE": "hosts", "NSLOTS": "13", "NHOSTS": "2"}, 5),
        ({"NSLOTS": "2", "NHOSTS": "1"}, 2),
        ({"NSLOTS": "64", "NHOSTS": "4"}, 0),
        ({"PBS_NUM_PPN": "7"}, 7),
        ({"NCPUS": "4"}, 0),
    ],
)
def test_the_cores_that_a_scheduler_gives_this_node(variables, cores, monkeypatch, tmp_path):
    here = os.uname().nodename.partition(".")[0]
    (tmp_path / "hosts").write_text(f"other 8 all.q UNDEFINED\n{here}.cluster 5 all.q UNDEFINED\n")
    for name, value in variables.items():
        monkeypatch.setenv(name, value.format(here=here))
    assert limits.slots_on_node() == cores
