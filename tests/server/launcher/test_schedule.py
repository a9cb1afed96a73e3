from hypothesis import given
from hypothesis import strategies as st

from fractile_server.launcher.schedule import DIVERGED, FREE_RERUNS, LOST, UNDELIVERED, Schedule


def is_over(schedule):
    return schedule.idle and not schedule.has_next


def start_all(schedule):
    return list(iter(schedule.start, None))


def test_only_the_server_says_who_is_done():
    schedule = Schedule([5, 3, 8], retries=0)
    assert start_all(schedule) == [5, 3, 8]
    for member, failure in {5: "", 3: "", 8: "exited with 1"}.items():
        schedule.end(member, failure)
    assert not is_over(schedule)
    assert schedule.audit(done=[5, 8], seen=[5, 8]) == {3: UNDELIVERED}
    assert is_over(schedule) and schedule.owed == [3] and schedule.unclean == {8: "exited with 1"}


def test_a_retry_goes_before_members_that_have_not_run():
    schedule = Schedule(range(5), retries=2)
    for _ in range(3):
        assert schedule.start() == 0
        schedule.end(0, "exited with 1")
        schedule.audit([], [])
    assert schedule.failed == {0: "exited with 1"} and start_all(schedule) == [1, 2, 3, 4]


def test_a_crash_costs_no_retry_unless_it_comes_every_time():
    schedule, runs = Schedule([0], retries=0), 0
    while schedule.start() is not None:
        runs += 1
        schedule.incident()
        schedule.end(0, "exited with 1")
        schedule.audit([], [0])
    assert runs == FREE_RERUNS + 1


def test_what_a_crash_lost_runs_again_in_order():
    schedule = Schedule([4, 2, 0, 1, 3], retries=0)
    schedule.audit([4, 2, 0, 3], [4, 2, 0, 3])
    assert schedule.start() == 1
    assert schedule.audit([2], [4, 2, 0, 3]) == {4: LOST, 0: LOST}
    assert start_all(schedule) == [4, 0, 3]


def test_diverged_and_excluded_members_are_not_run_or_owed():
    schedule = Schedule(range(4), retries=2)
    schedule.audit([], [1], excluded=[1])
    assert start_all(schedule) == [0, 2, 3]
    for member, failure in {0: "", 2: "exited with 1", 3: ""}.items():
        schedule.end(member, failure)
    assert schedule.audit([0, 3], range(4), diverged=[2], excluded=[1]) == {2: DIVERGED}
    assert is_over(schedule) and not (schedule.owed or schedule.unclean or schedule.unfinished)

    # A server that has forgotten the divergence in a crash must hear of it again.
    assert schedule.audit([0, 3], range(4), excluded=[1]) == {2: LOST}
    assert start_all(schedule) == [2]


def test_a_member_that_did_not_get_to_run_keeps_its_retries():
    schedule = Schedule([0], retries=0)
    schedule.end(schedule.start(), "was refused", blameless=True)
    schedule.audit([], [])
    assert not schedule.failed and start_all(schedule) == [0]


def test_stopping_early_finishes_all_that_had_their_turn():
    """Otherwise the maps would favour the members that run fast."""
    schedule = Schedule(range(10), retries=0)
    schedule.audit(done=[0, 3], seen=[0, 3, 4])  # 1 and 2 were interrupted before they connected
    schedule.enough = True
    assert start_all(schedule) == schedule.owed == [1, 2, 4]
    schedule.enough = False
    assert schedule.start() == 5


@given(st.lists(st.tuples(st.sampled_from(["start", "push", "end", "crash", "audit"]), st.integers(0, 5))))
def test_any_history_ends_with_each_member_done_or_named(events):
    schedule, server = Schedule(range(6), retries=1), set()
    for event, member in events:
        if event == "start":
            busy = {*schedule.running, *schedule.ended}
            assert schedule.start() not in busy
        elif event == "push":  # also by a run that nobody waits for any more
            server.add(member)
        elif event == "end" and member in schedule.running:
            schedule.end(member, "")
        elif event == "crash":
            server = {kept for kept in server if kept < member}
        elif event == "audit":
            schedule.audit(server, server)
    schedule.audit(server, server)
    while not is_over(schedule):
        start_all(schedule)
        for member in list(schedule.running):
            server.add(member)
            schedule.end(member, "")
        schedule.audit(server, server)
    assert schedule.owed == sorted(schedule.failed) == sorted(set(range(6)) - server)
