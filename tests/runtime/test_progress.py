from types import SimpleNamespace

import pytest

from gmrfkit.runtime import progress


@pytest.mark.parametrize(
    ("stage", "seconds", "last"),
    [
        ({"total": 10}, 12, "gmrfkit: walking 3 of 10 (36 s, about 84 s left)"),
        ({"ahead": 23}, 30, "gmrfkit: walking, step 3 (90 s, about 10 min left)"),
        ({"ahead": 3}, 12, "gmrfkit: walking, step 3 (36 s)"),
        ({}, 12, "gmrfkit: walking, step 3 (36 s)"),
    ],
)
def test_the_time_left_follows_the_pace_and_is_not_guessed_past_the_plan(stage, seconds, last, monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    shown = progress.Progress("auto")
    shown.stage("walking", **stage)
    assert capsys.readouterr().err == ""
    for _ in range(3):
        clock.now += seconds
        shown.step()
    assert capsys.readouterr().err.splitlines()[-1] == last
