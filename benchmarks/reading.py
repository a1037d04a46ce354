"""Time and peak memory to read 1 and 10 copies of case9241pegase in each format."""

import subprocess
import sys
import tempfile
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import opsbus
from common import case_path, print_machine
from opsbus.formats.matpower_writer import matpower_tables

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from pwf_text import pwf_text
from raw_text import raw_text

# A process of its own, so that the peak is the reader's alone.
READ = """
import re, sys, time, opsbus
def peak(): return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
opsbus.read_case("wscc9")
before, started = peak(), time.perf_counter()
buses = len(opsbus.read_case(sys.argv[1]).buses)
print(f"{buses:>7,} buses {time.perf_counter() - started:6.2f} s {peak() - before:5.0f} MiB")
"""


def copies(network: opsbus.Network, count: int) -> opsbus.Network:
    size = len(network.buses)

    def repeated(table: Any) -> Any:
        columns = {}
        for name in (field.name for field in fields(table)):
            column = getattr(table, name)
            if isinstance(column, tuple):
                columns[name] = column * count
            elif name in ("bus", "from_bus", "to_bus"):
                columns[name] = np.concatenate([column + k * size for k in range(count)])
            else:
                columns[name] = np.concatenate([column] * count)
        return replace(table, **columns)

    names = "buses", "generators", "branches", "point"
    tables = {name: repeated(getattr(network, name)) for name in names}
    tables["buses"] = replace(tables["buses"], id=np.arange(1, count * size + 1))
    return replace(network, **tables)


def main() -> None:
    print_machine("numpy")
    case = opsbus.read_case(case_path("case9241pegase"))
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 10):
            network, path = copies(case, count), Path(folder) / f"times{count}"
            opsbus.write_case(network, path.with_suffix(".m"))
            mpc = matpower_tables(network) | {"baseMVA": network.base_mva, "version": "2"}
            scipy.io.savemat(path.with_suffix(".mat"), {"mpc": mpc}, do_compression=True)
            path.with_suffix(".raw").write_text(raw_text(network))
            path.with_suffix(".pwf").write_text(pwf_text(network))
        for file in sorted(Path(folder).iterdir(), key=lambda file: (file.suffix, file.stem)):
            print(f"{file.suffix:<5}{file.stat().st_size / 2**20:6.1f} MiB ", end="", flush=True)
            subprocess.run([sys.executable, "-c", READ, file], check=True)


if __name__ == "__main__":
    main()
