import pytest

from fractile_protocol.study import parse_study
from fractile_server.launcher.advice import order_advice


def study(**estimators):
    return parse_study(
        {"fields": {name: {"shape": [], "estimator": kind} for name, kind in estimators.items()}}
    )


@pytest.mark.parametrize(
    ("at_once", "members", "advised"),
    [(200, 400, True), (16, 60, True), (500, 10_000, True), (8, 60, False), (32, 400, False), (64, 3, False)],
)
def test_advice_is_given_when_many_members_run_at_once(at_once, members, advised):
    assert bool(order_advice(study(u="rm-density"), at_once, members)) == advised


def test_following_the_advice_silences_it():
    advice = order_advice(study(u="rm-density", v="sketch"), 200, 400)
    assert "quantiles of 'u'." in advice and "--jobs 59 or fewer" in advice
    assert not order_advice(study(u="rm-density"), 59, 400)
    assert not order_advice(study(u="sketch", v="sketch"), 200, 400)
