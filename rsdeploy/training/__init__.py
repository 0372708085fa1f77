"""Training: the windows it reads, its batches, its loop and the run it leaves."""
