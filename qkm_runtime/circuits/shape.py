"""The shape of one of the paper's circuits: its encoding, and how many vectors it loads."""

from dataclasses import dataclass
from typing import Literal

from qkm_runtime.utils.arrays import Bools, Ints

Encoding = Literal["direct", "ffqram", "ffqram-literal"]


@dataclass(frozen=True)
class Shape:
    """The size and the encoding of a circuit that compares records with centroids.

    The paper's QC1 (1:1) loads one record and one centroid, QC2 (1:k) one record and all centroids,
    and QC3 (M:k) a block of records too. Where there are several, an *index register* in
    superposition chooses among them, and measuring it tells which pair a shot compared.

    The classical bits are, from bit 0: the ancilla, the centroid's index (the label), the record's
    index, and FF-QRAM's register qubit `r`.

    Attributes:
        encoding: How vectors are loaded. "direct" loads them in every shot. The two forms of
            FF-QRAM (flip-flop quantum RAM) do so only in the shots where `r` reads 1.
        n_dims: The dimensions of each unit vector.
        n_records: The records in one circuit.
        n_centroids: The centroids in one circuit.
    """

    encoding: Encoding
    n_dims: int
    n_records: int = 1
    n_centroids: int = 1

    @property
    def is_one_pair(self) -> bool:
        """Return whether it loads one record and one centroid directly, as any comparator can."""
        return self == Shape("direct", self.n_dims)

    @property
    def feature_bits(self) -> int:
        """Return the number of qubits whose amplitudes hold a vector."""
        return max(1, _index_bits(self.n_dims))

    @property
    def record_bits(self) -> int:
        """Return the width of the records' index register."""
        return _index_bits(self.n_records)

    @property
    def label_bits(self) -> int:
        """Return the width of the centroids' index register."""
        return _index_bits(self.n_centroids)

    @property
    def post_selects(self) -> bool:
        """Return whether the circuit has FF-QRAM's `r`, and so discards some of its shots."""
        return self.encoding != "direct"

    @property
    def n_qubits(self) -> int:
        """Return the width of the circuit: the ancilla, the three registers, and any `r`."""
        return 1 + self.feature_bits + self.record_bits + self.label_bits + int(self.post_selects)

    @property
    def pair_rate(self) -> float:
        """Return the probability that a shot is kept and compares one given pair."""
        if self.post_selects:
            return 0.5 ** (self.feature_bits + self.record_bits + self.label_bits)
        return 1 / (self.n_records * self.n_centroids)

    @property
    def register_rate(self) -> float:
        """Return the probability that a shot passes the post-selection on `r`."""
        if not self.post_selects:
            return 1.0
        used_record_indices = self.n_records / 2.0**self.record_bits
        used_label_indices = self.n_centroids / 2.0**self.label_bits
        return (used_record_indices + used_label_indices) / 2.0 ** (self.feature_bits + 1)

    def split_outcomes(self, outcomes: Ints) -> tuple[Bools, Ints, Ints, Ints]:
        """Split outcomes, given as integers, into their registers.

        Returns:
            Whether each passes the post-selection, its record's index, its label and its ancilla.
        """
        higher_bits, ancilla = divmod(outcomes, 2)
        higher_bits, label = divmod(higher_bits, 1 << self.label_bits)
        register_bit, record = divmod(higher_bits, 1 << self.record_bits)
        return register_bit == int(self.post_selects), record, label, ancilla


def _index_bits(count: int) -> int:
    """Return the number of bits that can tell `count` things apart."""
    return (count - 1).bit_length()
