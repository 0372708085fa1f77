"""From a scene's files to a map's: on this machine or a cluster, and across interruptions."""
