"""Classify a push-broom camera's ENVI file while the camera is still writing it.

    python examples/follow_envi.py BUNDLE cube.hdr cube.dat map.raw

The file must be BIL or BIP. The map is one class number a pixel, row after row.
"""

import re
import sys
import time
from pathlib import Path

import numpy as np

from rsdeploy_runtime import Classifier

QUIET_SECONDS = 2  # After so long without a new line, the flight is over.
TYPES = {"1": "u1", "2": "i2", "4": "f4", "12": "u2"}

bundle, header_file, data_file, map_file = map(Path, sys.argv[1:])
header = dict(re.findall(r"^(\w[\w ]*?) *= *([\w.]+)", header_file.read_text().lower(), re.M))
columns, bands = int(header["samples"]), int(header["bands"])
dtype = np.dtype("<>"[int(header["byte order"])] + TYPES[header["data type"]])
layouts = {"bil": ((bands, columns), (1, 0, 2)), "bip": ((columns, bands), (2, 0, 1))}
shape, axes = layouts[header["interleave"]]
line_bytes = bands * columns * dtype.itemsize
scale = float(header.get("reflectance scale factor", 1))

stream = Classifier.load(bundle).stream()  # For raw counts, pass dark= and white= here.
with data_file.open("rb") as camera, map_file.open("xb") as output:
    camera.seek(int(header.get("header offset", 0)))
    last_line = time.monotonic()
    while time.monotonic() - last_line < QUIET_SECONDS:
        waiting = min((data_file.stat().st_size - camera.tell()) // line_bytes, 32)
        if waiting < 1:
            time.sleep(0.01)
            continue
        values = np.frombuffer(camera.read(waiting * line_bytes), dtype)
        lines = values.reshape(-1, *shape).transpose(axes)
        output.write(stream.push(hsi=lines if scale == 1 else lines / scale).labels.tobytes())
        last_line = time.monotonic()
    output.write(stream.finish().labels.tobytes())
