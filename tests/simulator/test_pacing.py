from types import SimpleNamespace

import pytest

from simulator import pacing


def paced(monkeypatch, rate, costs):
    """When each frame goes out, by a clock that only sleeping and `costs` move."""
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds + 0.002)
    monkeypatch.setattr(pacing, "time", clock)
    pace, times = pacing.Pace(rate), []
    for cost in costs:
        clock.now += cost
        pace.wait()
        times.append(clock.now)
    pace.check()
    return times


def test_the_rate_is_held_over_slow_starts_and_late_wakings(monkeypatch, caplog):
    times = paced(monkeypatch, 100, [0.0, *([0.1] + [0.0] * 19) * 50])
    assert times[-1] == pytest.approx(10.01, abs=0.003)
    assert not caplog.text


@pytest.mark.parametrize("frames", [30, 3000])
def test_a_rate_that_cannot_be_held_is_told_once(monkeypatch, caplog, frames):
    paced(monkeypatch, 100, [0.02] * frames)
    (record,) = caplog.records
    assert record.args == (100, pytest.approx(50, rel=0.05))


def test_frames_made_ahead_keep_their_order_and_their_errors():
    def frames():
        yield from range(10)
        raise MemoryError

    ahead = pacing.made_ahead(frames(), 4)
    assert [next(ahead) for _ in range(10)] == list(range(10))
    with pytest.raises(MemoryError):
        next(ahead)
