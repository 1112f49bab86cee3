from hypothesis import given
from hypothesis import strategies as st

from pierra_service._queue import HEAD_START_SECONDS, Queue, Ticket


def make_queue(capacity, max_running=16):
    queue = Queue(max_running)
    queue.capacity = capacity
    return queue


def join(queue, name, arrival, wanted=1, priority=0):
    queue.join(ticket := Ticket(name, priority, wanted), arrival)
    return ticket


def names(tickets):
    return [ticket.job_id for ticket in tickets]


def test_priority_goes_first_but_a_long_wait_beats_it():
    queue = make_queue(3)
    join(queue, "ordinary", 0)
    join(queue, "urgent", 1, priority=1)
    join(queue, "urgent and much later", HEAD_START_SECONDS + 1, priority=1)
    assert names(queue.admit()) == ["urgent", "ordinary", "urgent and much later"]


def test_narrow_jobs_do_not_pass_a_waiting_wide_one():
    queue = make_queue(2)
    first = join(queue, "first", 0)
    join(queue, "wide", 1, wanted=2)
    join(queue, "narrow", 2)
    assert names(queue.admit()) == ["first"]
    assert queue.widen(first, 2) == 1
    queue.leave(first)
    assert names(queue.admit()) == ["wide"]


def test_a_job_widens_into_idle_workers_only():
    queue = make_queue(4)
    first, _ = join(queue, "first", 0), join(queue, "second", 0)
    queue.admit()
    assert queue.widen(first, 8) == 3


def test_a_job_gives_way_once_its_slice_is_over_and_only_if_that_helps():
    queue = make_queue(2)
    old, young = join(queue, "old", 0), join(queue, "young", 0)
    queue.admit()
    old.slice_ends, young.slice_ends = 10, 20
    join(queue, "wide", 1, wanted=2)
    assert queue.displace(9) == queue.displace(15) == []
    assert names(queue.displace(21)) == ["old", "young"]
    assert queue.displace(22) == []


def test_a_job_does_not_give_way_to_a_recent_one_of_lower_priority():
    queue = make_queue(1)
    urgent = join(queue, "urgent", 0, priority=2)
    queue.admit()
    urgent.slice_ends = 10
    join(queue, "ordinary", 5)
    assert queue.displace(11) == []
    assert queue.displace(6 + 2 * HEAD_START_SECONDS) == [urgent]


def test_a_job_wider_than_a_shrunken_cluster_runs_on_what_is_left():
    queue = make_queue(0)
    wide = join(queue, "wide", 0, wanted=4)
    assert queue.admit() == []
    queue.capacity = 3
    assert queue.admit() == [wide]
    assert wide.held == 3


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(-2, 2)), min_size=1, max_size=12))
def test_endless_jobs_of_any_width_and_priority_all_get_turns(jobs):
    queue, served = make_queue(4, max_running=3), set()
    tickets = {join(queue, "", 0, wanted, priority) for wanted, priority in jobs}
    for now in range(0, 1000, 10):
        for ticket in queue.admit():
            ticket.slice_ends = now + 10
            served.add(ticket)
        assert queue.busy <= 4
        assert len(queue.running) <= 3
        for ticket in queue.displace(now):
            queue.leave(ticket)
            queue.join(ticket, now)
    assert served == tickets


def test_a_job_gives_up_the_workers_that_it_cannot_use():
    queue = make_queue(3)
    first = join(queue, "first", 0, wanted=3)
    join(queue, "second", 1, wanted=2)
    assert names(queue.admit()) == ["first"]
    assert queue.resize(first, 1, 1) == 1
    assert names(queue.admit()) == ["second"]


def test_a_job_that_needs_busy_workers_is_told_to_wait_and_then_asks_for_them_all():
    queue = make_queue(2)
    first, second = join(queue, "first", 0), join(queue, "second", 1)
    queue.admit()
    assert queue.resize(second, 1, 2) == 1
    assert queue.resize(second, 4, 4) == 0
    queue.leave(second)
    queue.join(second, 1)
    assert queue.admit() == []
    queue.leave(first)
    assert queue.admit() == [second]
    assert queue.resize(second, 4, 4) == 2
