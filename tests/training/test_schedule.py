"""When training stops."""

import pytest
import torch

from rsdeploy.training.schedule import Schedule


def rates(schedule, wrong_sure, wrong_corrections):
    kinds, step, taken = torch.eye(2, dtype=torch.bool).repeat_interleave(1000, 1), 0, []
    is_wrong = torch.cat([torch.arange(1000) < count for count in (wrong_sure, wrong_corrections)])
    while step < schedule.steps:
        taken.append(schedule.rate(step))
        schedule.observe(step, is_wrong, kinds)
        step += 1
    return taken


def test_it_cools_down_early_once_the_student_has_learnt():
    taken = rates(Schedule(400, may_end_early=True), 2, 0)
    assert 200 < len(taken) < 250
    assert max(taken) == pytest.approx(1, abs=0.02)
    assert 0 < taken[-1] < 0.01


@pytest.mark.parametrize(
    ("may_end_early", "wrong"), [(False, (0, 0)), (True, (100, 0)), (True, (0, 100))]
)
def test_it_takes_all_steps_if_they_were_asked_for_or_mistakes_remain(may_end_early, wrong):
    assert len(rates(Schedule(400, may_end_early), *wrong)) == 400
