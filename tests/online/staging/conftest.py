import pandas as pd
import pytest


@pytest.fixture(scope="session")
def human_stages(data):
    """The scorer's, for `human_eeg`."""
    return pd.read_csv(data / "night/human.hypnogram.csv").stage.to_numpy()
