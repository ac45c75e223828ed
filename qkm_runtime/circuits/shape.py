"""The shape of a circuit. QC1, QC2 and QC3 differ only in how many vectors they load."""

from dataclasses import dataclass
from typing import Literal

Encoding = Literal["direct", "ffqram", "ffqram-literal"]


@dataclass(frozen=True)
class Shape:
    """QC1 loads one record and one centroid, QC2 all centroids, and QC3 a block of records too.

    The classical bits, from bit 0: the ancilla, the label, the record, and FF-QRAM's `r`.
    """

    encoding: Encoding
    n_dims: int
    n_records: int = 1
    n_centroids: int = 1

    @property
    def is_one_pair(self) -> bool:
        """Whether it is one record against one centroid, loaded directly, as any comparator can."""
        return self == Shape("direct", self.n_dims)

    @property
    def feature_bits(self) -> int:
        return max(1, index_bits(self.n_dims))

    @property
    def record_bits(self) -> int:
        return index_bits(self.n_records)

    @property
    def label_bits(self) -> int:
        return index_bits(self.n_centroids)

    @property
    def post_selects(self) -> bool:
        return self.encoding != "direct"

    @property
    def n_qubits(self) -> int:
        return 1 + self.feature_bits + self.record_bits + self.label_bits + self.post_selects

    @property
    def pair_rate(self) -> float:
        """The chance that a shot lands on one given record and centroid, in either branch."""
        if self.post_selects:
            return 0.5 ** (self.feature_bits + self.record_bits + self.label_bits)
        return 1 / (self.n_records * self.n_centroids)

    @property
    def register_rate(self) -> float:
        """The chance that a shot passes the post-selection on `r`."""
        if not self.post_selects:
            return 1.0
        filled = self.n_records / (1 << self.record_bits) + self.n_centroids / (
            1 << self.label_bits
        )
        return filled / (2 << self.feature_bits)


def index_bits(count: int) -> int:
    return (count - 1).bit_length()
