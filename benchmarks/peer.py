"""Time compiled TMB and ddml on the same density models, in one run. Run: python -m benchmarks.peer FOLDER

FOLDER holds the public data under data/, and TMB's template and driver under bench/tmb/. It needs R with TMB, which is
r-cran-tmb in Debian. Times are CPU times on one thread, from data in memory to standard errors, without compiling.
TMB's set-up is the part of its time that is neither the search nor the errors: the m-array and the taping. The driver's
own figure also holds a full garbage collection that R's stopwatch forces. That is not TMB's, so it is shown apart.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import speed_jobs
from benchmarks.speed import apart, measure, yardstick

# By the name that the driver prints.
JOBS = {"hoopoe": ("hoopoes, DensityPradel", speed_jobs.hoopoes), "shrike": ("shrikes, IPM", speed_jobs.shrikes)}
# The driver rounds its log-likelihoods to seven digits.
TOLERANCE = 2e-3
# The driver runs as it is. It has one stopwatch around a job and another inside it, around the search and the errors.
# Ours stands in for both and notes their parts, and `cat` adds the medians of those to the line of each job.
WITH_PARTS = """
cpu <- function(expr) base::system.time(expr, gcFirst = FALSE)
parts <- NULL
system.time <- function(expr) {
  inner <<- NULL
  collecting <- cpu(gc(FALSE))
  used <- cpu(expr)
  if (is.null(inner)) {
    inner <<- c(collecting = sum(collecting[1:2]), search = sum(used[1:2]))
  } else {
    seconds <- sum(used[1:2]) - inner[["collecting"]]
    parts <<- rbind(parts, c(seconds, seconds - inner[["search"]]))
  }
  used
}
cat <- function(...) {
  line <- list(...)  # The timed runs happen here, since R is lazy.
  do.call(base::cat, c(as.list(apply(parts, 2, median)), line))
  parts <<- NULL
}
source(file.path(commandArgs(TRUE)[1], "bench", "tmb", "time.R"))
"""


def reason_to_skip(folder: Path) -> str | None:
    if not (folder / "bench/tmb/time.R").is_file():
        return f"{folder / 'bench/tmb'} does not hold TMB's driver"
    if shutil.which("Rscript") is None:
        return "R is not installed. In Debian, install r-cran-tmb"
    if subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True, check=False).returncode:
        return "R has no package TMB. In Debian, install r-cran-tmb"
    return None


def build_folder(folder: Path, cache: Path) -> Path:
    """The driver reuses any build that it finds, so each version of the template gets a folder."""
    build = cache / hashlib.sha256((folder / "bench/tmb/density.cpp").read_bytes()).hexdigest()[:12]
    build.mkdir(parents=True, exist_ok=True)
    return build


def run_driver(folder: Path, build: Path) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        (script := Path(scratch) / "with_parts.R").write_text(WITH_PARTS)
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        run = subprocess.run(
            ["Rscript", script, folder, build], capture_output=True, text=True, env=one_thread, check=False
        )
    lines = [words for words in map(str.split, run.stdout.splitlines()) if len(words) == 5 and words[2] in JOBS]
    if run.returncode or len(lines) != len(JOBS):
        sys.exit(f"TMB's driver failed:\n{run.stdout}{run.stderr}")
    return pd.DataFrame(lines, columns=["seconds", "set-up", "job", "llf", "driver"]).set_index("job").astype(float)


def one_round(folder: Path, build: Path) -> pd.DataFrame:
    """Each side has yardsticks that were taken beside it, since a shared machine has slow minutes."""
    before, tmb = apart(single_threaded_yardstick), run_driver(folder, build)
    unit = (before + apart(single_threaded_yardstick)) / 2
    ours = pd.DataFrame.from_dict({name: apart(measure, job, folder) for name, (_, job) in JOBS.items()}, "index")
    columns = {
        "TMB llf": tmb["llf"],
        "ddml llf": ours["llf"],
        "TMB seconds with the forced collection": tmb["driver"],
        "TMB seconds": tmb["seconds"],
        "of which set-up": tmb["set-up"],
        "ddml seconds": ours["seconds"],
        "TMB yardsticks": tmb["seconds"] / unit,
        "TMB yardsticks without set-up": (tmb["seconds"] - tmb["set-up"]) / unit,
        "ddml yardsticks": ours["yardsticks"],
    }
    return pd.DataFrame(columns)


def single_threaded_yardstick() -> float:
    with threadpool_limits(1):
        return yardstick()


def compared(folder: Path, build: Path, rounds: int) -> pd.DataFrame:
    if not any(path.suffix in (".so", ".dll") for path in build.iterdir()):
        print("Compiling the template, which takes about a minute.", file=sys.stderr)
        run_driver(folder, build)
    table = pd.concat([one_round(folder, build) for _ in range(rounds)]).groupby(level=0).median()
    table["times as fast"] = table["TMB yardsticks"] / table["ddml yardsticks"]
    table["times as fast without set-up"] = table["TMB yardsticks without set-up"] / table["ddml yardsticks"]
    return table.rename(index={name: title for name, (title, _) in JOBS.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the compiled template for the next run")
    parser.add_argument("--rounds", type=int, default=3, help="the median of so many is shown (default: 3)")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    folder = options.folder.resolve()
    if reason := reason_to_skip(folder):
        print(f"Skipped: {reason}.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        table = compared(folder, build_folder(folder, (options.cache or Path(scratch)).resolve()), options.rounds)
    print(table.T.round(3).to_string())
    if not ((table["ddml llf"] - table["TMB llf"]).abs() < TOLERANCE).all():
        sys.exit("The log-likelihoods differ, so the times are not those of the same job.")
    print(f"The log-likelihoods agree to {TOLERANCE}.")


if __name__ == "__main__":
    main()
