"""Training: the windows it reads, its batches, its loop and the run it leaves."""

from rsdeploy.training.loop import repeatable
from rsdeploy.training.run_report import compare_on_test, cost_run, preview_run, score_run
from rsdeploy.training.trainer import Trainer
