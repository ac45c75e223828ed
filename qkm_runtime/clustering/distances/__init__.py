"""The strategy of the paper's variants: measure each record's distance to every centroid.

The variants 1:1, 1:k and M:k differ only in how many *pairs* of a record and a centroid one circuit
holds. Custom comparators run as 1:1. In each iteration, a label is decided like this:

1. Records and centroids become unit vectors (`clustering.space`). For two of them at the distance
   d, a shot of the paper's circuit is a *mismatch* (its ancilla reads 1) with the probability
   p = d²/4.
2. A first *round*, which is one request to the device, measures every pair (`rounds`). Each row of
   it runs on a *tile*: a patch of the device that works beside the other tiles.
3. Noise shifts and flattens the rate of mismatches. *Probes*, which are rows with a known answer,
   show by how much on each tile. A tile with no signal is dropped (`correction`).
4. The corrected counts of all rounds so far give an estimate of each pair's p, and its variance.
   The pair's *score* is `offset + slope × p`, which under the Euclidean rule is the squared
   distance. The record takes the centroid with the lowest score (`evidence`).
5. Further rounds measure the pairs that have too few usable shots, and then the labels that are
   still in doubt, for as long as that is worth its QPU seconds (`shots`).

`strategy` runs these steps, on the circuit that `circuit_choice` picks.

There are two exceptions to step 4. The paper's own rule for 1:k and M:k is a vote: a record takes
the centroid that it matched most often. And a custom comparator has no known relation to distance,
so its score is simply its share of mismatches among the shots that it keeps, or what its own
`distance` makes of that share.
"""
