"""The 1:2 strategy: measure which side of the boundary between two centroids a record is on.

For centroids a and b, the margin ‖x − b‖² − ‖x − a‖² is 2 x·(a − b) − (‖a‖² − ‖b‖²). The inner
product is measured. What is computed classically is each record's norms, and whatever follows from
centroids or from clusters' sums: never a product or a distance of a record and a centroid.

"Tuned" in this package means by trial on a sampling model of `fake_kingston`, with seeds from 100,
on the data sets of the benchmarks' `margins` section and the five public ones, at 2.6 s a job and
62 µs an execution.
"""
