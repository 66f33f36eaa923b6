"""Batch references: what each live estimator should give, written plainly on whole arrays.

They share settings with the live code and none of its arithmetic. Each returns updates as dictionaries.
"""

from typing import Any

type Rows = list[dict[str, Any]]
