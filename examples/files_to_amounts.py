"""From a lab's files to each target's amount, and what its interval is made of.

fluostream demo mouse --files lab
python examples/files_to_amounts.py lab
"""

import sys
from pathlib import Path

import fluostream as fs

lab = Path(sys.argv[1])
found = fs.run(
    lab / "mouse.toml",
    lab / "emission.tif",
    excitation=lab / "excitation.tif",
    method=fs.Method(background=True),
    out=lab / "mouse1",
)

print(found.calibration)
for warning in found.measurement.warnings:
    print("Warning:", warning)
for name, roi in found.measurement.regions.items():
    if name.startswith("target"):
        print(f"{name}: {roi.amount:.3f} mm^2, from {roi.amount_low:.3f} to {roi.amount_high:.3f}")
        print(f"  errors: scattering {roi.budget.scattering:.2g}, noise {roi.budget.noise:.2g}")
print("See", found.report)
