"""Reads each kind of file that holds labels or classes. It knows nothing of scenes."""
