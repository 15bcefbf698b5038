import pytest

from distlp.display import plain


@pytest.fixture
def lines_of(monkeypatch, capsys):
    def show(*counts):
        """Each count is the time, and how many of a hundred steps are done."""
        display = plain.PlainDisplay()
        with monkeypatch.context() as patch:
            for now, done in counts:
                patch.setattr(plain.time, "monotonic", lambda now=now: now)
                display.meter("stepping", done, 100)
        return capsys.readouterr().err.splitlines()

    return show


def test_the_time_left_goes_by_the_pace_since_the_first_count(lines_of):
    assert lines_of((0, 40), (10, 50)) == ["stepping: 50%, about 50 s left"]


def test_a_phase_that_begins_again_is_timed_anew(lines_of):
    lines = lines_of((0, 0), (900, 90), (1000, 1), (1009, 10))
    assert lines == ["stepping: 90%, about 1 min 40 s left", "stepping: 10%, about 90 s left"]


def test_a_phase_that_stands_still_shows_its_age(lines_of):
    assert lines_of((0, 40), (20, 40)) == ["stepping: 20 s"]
