"""What became what between two dates, decided from both dates' probabilities at once.

`dates` opens the two files on one grid, without their `unfamiliar_ground`. `evidence` reduces each
pixel to six bytes, `decision` finds the patches in those, and `passes` takes a map of any size
through both, within a `memory_plan`. `transitions` numbers and names the classes of the result,
and `plausibility` refuses one that cannot be true.
"""
