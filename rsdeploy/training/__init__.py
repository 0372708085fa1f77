"""Training: the windows it reads, its batches, its loop and the run it leaves."""

from rsdeploy.training.loop import repeatable
from rsdeploy.training.report_previews import cost_run, preview_run
from rsdeploy.training.scoring import score_run
from rsdeploy.training.trainer import Trainer
