"""FLUOSTREAM_EFFORT multiplies the number of examples in the readers' property tests."""

import os

EFFORT = int(os.environ.get("FLUOSTREAM_EFFORT", "1"))
