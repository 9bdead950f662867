"""A model that does not fit in memory gets an error that names its size."""

import numpy as np
import pandas as pd
import pytest

import postcard_core as pc

DATA = pd.DataFrame({"y": np.sin(np.arange(330)), "arm": np.arange(330) % 2, "site": np.arange(330) % 11})


@pytest.mark.parametrize("call", [pc.analyze, pc.dry_run])
@pytest.mark.parametrize("shape", [(12, 330), (1, 12, 330)], ids=["design", "fit"])
def test_running_out_of_memory_is_explained(call, shape, monkeypatch):
    empty = np.empty

    def scarce(wanted, *arguments, **options):
        if wanted == shape:
            raise MemoryError
        return empty(wanted, *arguments, **options)

    monkeypatch.setattr(np, "empty", scarce)
    with pytest.raises(pc.PostcardError, match="not enough memory for a model of 330 rows and 12 columns"):
        call("y ~ arm + factor(site)", "arm", 0.5, DATA)
