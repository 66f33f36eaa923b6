from sigma_power import SIGMA

import ultradian


def test_it_keeps_the_contract() -> None:
    ultradian.check_measure(SIGMA)
