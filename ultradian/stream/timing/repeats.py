"""Telling a packet that has come before, whole or in part."""

import hashlib
import math

from msgspec.structs import replace

from ultradian.stream.packets import Data, Samples, Scored
from ultradian.stream.timing.sample_history import shared_rows

_HASHED_ENDS = 512  # bytes: with the stamp, a packet's two ends tell it from any other


def fingerprint(packet: Data) -> int:
    """A 64-bit hash of the packet's stamp and of both ends of its content."""
    digest = hashlib.blake2b(repr(packet.t).encode(), digest_size=8)
    if not isinstance(packet, Samples):
        content = repr(packet).encode()
    elif packet.values.size <= 2 * _HASHED_ENDS:
        content = packet.values.tobytes()
    else:
        rows = 1 + _HASHED_ENDS // packet.values[0].nbytes
        content = packet.values[:rows].tobytes() + packet.values[-rows:].tobytes()
    if len(content) > 2 * _HASHED_ENDS:
        content = content[:_HASHED_ENDS] + content[-_HASHED_ENDS:]
    digest.update(content)
    return int.from_bytes(digest.digest(), "little", signed=True)


def not_covered(held: Data, used: Data, tolerance_s: float) -> Data | None:
    """What is left of a waiting packet, once the same data have been used from a packet of another size."""
    covered_s = used.t + used.duration_s - held.t
    if covered_s <= tolerance_s or held.t < used.t - tolerance_s:
        return held
    if isinstance(held, Samples) and isinstance(used, Samples):
        rate_hz = held.layout.rate_hz
        reach = math.ceil(tolerance_s * rate_hz)
        inside = shared_rows(held.values, used.values, round((held.t + held.duration_s - used.t) * rate_hz), reach)
        if inside and inside.is_distinct:
            return None
        shared = shared_rows(used.values, held.values, round(covered_s * rate_hz), reach)
        if shared and shared.is_distinct and shared.stop < len(held.values):
            return replace(held, t=used.t + used.duration_s, values=held.values[shared.stop :])
    elif isinstance(held, Scored) and isinstance(used, Scored) and held.stage == used.stage:
        rest_s = round(held.duration_s - covered_s, 6)
        return replace(held, t=used.t + used.duration_s, duration_s=rest_s) if rest_s > tolerance_s else None
    return held
