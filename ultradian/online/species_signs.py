"""What tells a person's EEG from a rodent's, and what to say of it. The live check and its reference share this."""

from typing import Literal

from ultradian.stream.packets import Species

Look = Literal["person", "rodent"]

WRONG_SPECIES = "wrong_species"

SEGMENT_S = 2.0
SLOW_HZ = (0.5, 1.5)
MIDDLE_HZ = (3.0, 6.0)  # it ends below the slowest alpha of people
THETA_HZ = (4.0, 9.0)
FAST_HZ = (12.0, 20.0)

# Exponents x of a fall as 1/f^x. From the slow band to the middle one, a rodent's is near 0 and a person's 1 or more.
NEUTRAL_EXPONENT = 0.5
RODENT_FALL_EXPONENT = 1.5  # from theta to the fast band. Noise and a waking person's EEG are flatter

VOTE_S = 60.0  # of clean signal
# How far one side's votes must lead. A rodent's deepest sleep may pass for a person's, but it lasts only minutes.
DECIDING_LEAD: dict[Look, int] = {"rodent": 3, "person": 8}
MOST_VOTES = 60  # a signal that is like neither for so long is left alone


def advice(species: Species, look: Look) -> str | None:
    """What to tell the user, if the EEG's look is not that of the species."""
    if species == "human" and look == "rodent":
        return (
            "The EEG looks like a rodent's, but the species is human, so stages and REM propensity may be wrong. "
            'For a mouse or rat, use --species or set species = "mouse" or "rat" in the configuration. '
            "A person's EEG can look so after a high-pass filter at 0.5 Hz or more."
        )
    if species != "human" and look == "person":
        return (
            f"The EEG looks like a person's, but the species is {species}, so stages and REM propensity may be wrong. "
            'For a person, use --species human or set species = "human" in the configuration. '
            "A rodent's EEG can look so if it has much slow drift or cable movement."
        )
    return None
