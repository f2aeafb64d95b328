"""The peak memory of `examples/streaming.py` must not grow with its file."""

import sys

from benchmarks import common
from examples import streaming

ROWS = (400_000, 4_000_000)


def main() -> bool:
    peaks = [common.in_new_process("optax_stream", rows) / 1e6 for rows in ROWS]
    sizes = [rows * streaming.ROW.itemsize / 1e6 for rows in ROWS]
    cells = [[f"{x:,.0f}" for x in row] for row in zip(ROWS, sizes, peaks, strict=True)]
    print(common.table(["rows", "file, MB", "peak resident, MB"], cells))
    share = (peaks[1] - peaks[0]) / (sizes[1] - sizes[0])
    return common.verdict(f"the peak grows by {share:.0%} of what the file does", share < 0.1)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(not main())
    streaming.main(int(sys.argv[1]))
    print(common.resident_bytes("VmHWM"))
