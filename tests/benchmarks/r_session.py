"""A running R, so that a peer can take turns with us. The variable RSCRIPT names the program, if it is not on PATH."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

RSCRIPT = os.environ.get("RSCRIPT", "Rscript")
#: Runs each line of its input, and answers with a line of numbers.
LOOP = """
input <- file("stdin", "r")
each <- function(run, calls) sum(system.time(for (i in seq_len(calls)) run(), gcFirst = FALSE)[1:2]) / calls
while (length(line <- readLines(input, 1))) {
  cat(sprintf("%.17g", as.numeric(eval(parse(text = line), globalenv()))), "\\n")
  flush(stdout())
}
"""


class R:
    def __init__(self, process, folder):
        self.process, self.file = process, Path(folder, "data.csv").as_posix()

    def numbers(self, code):
        print(" ".join(code.splitlines()), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise RuntimeError(f"R stopped at: {code}")
        return np.array(answer.split(), dtype=float)

    def run(self, code):
        self.numbers(f"{code}; NULL")

    def put(self, frame):
        """As the frame `data`."""
        frame.to_csv(self.file, index=False)
        self.run(f'data <- read.csv("{self.file}", stringsAsFactors = TRUE)')

    def get(self, code):
        self.run(f'write.csv({code}, "{self.file}", row.names = FALSE)')
        return pd.read_csv(self.file)

    def timer(self, code):
        """From a number of calls to the CPU seconds that each takes, by R's own clock."""
        return lambda calls: self.numbers(f"each(function() {{ {code} }}, {calls})")[0]


@contextlib.contextmanager
def r_session(*packages):
    if not shutil.which(RSCRIPT):
        raise SystemExit(f"This benchmark needs R with {', '.join(packages)}. Put Rscript on PATH, or set RSCRIPT.")
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.R").write_text(LOOP)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([RSCRIPT, "--vanilla", "loop.R"], cwd=folder, env=one_thread, **pipes) as process:
            r = R(process, folder)
            for package in packages:
                r.run(f"suppressMessages(library({package}))")
            yield r
