"""Follow a simulated tumour's uptake through a series of scans, in the folder `uptake`."""

from pathlib import Path

import fluostream as fs

folder = Path("uptake")
folder.mkdir(exist_ok=True)
config = folder / "phantom.toml"
config.write_text("""
version = 2
mesh = { shape = "box", size = [30, 30, 12], spacing = 2.0 }
support = { margin = 1.0 }
optics.excitation = { mua = 0.02, musp = 0.7 }
sources = { kind = "grid", start = [7, 7, 0], stop = [23, 23, 0], count = [4, 4, 1] }
detectors = { kind = "grid", start = [3, 3, 12], stop = [27, 27, 12], count = [9, 9, 1] }
phantom = [{ center = [13, 16, 6], radius = 3, value = 0.005, growth = 1.5 }]
""")

scanner = fs.SimulatedScanner(config)
solver = fs.Solver(fs.build_model(config), fs.Method(nonnegative=True))
for number in range(4):
    scan = scanner.record(number)
    result = solver.solve(scan.readings, scan.excitation)
    fs.save_result(result, folder / f"scan-{number}.h5", series=True)

tumour = fs.Ball((13, 16, 6), 6)
amounts = [scan.regions["ball 1"].amount for scan in fs.measure_results(folder, [tumour])]
for number, amount in enumerate(amounts):
    print(f"scan {number}: {amount:.3f} mm^2, {amount / amounts[0]:.2f} times the first")
fs.export_series(folder, folder / "uptake.nii.gz")
