"""The 1:2 strategy: measure which side of the boundary between two centroids a record is on.

The *margin* of a point x for the centroid a against a *rival* centroid b is

    ‖x − b‖² − ‖x − a‖² = 2 x·(a − b) − (‖a‖² − ‖b‖²)

It is positive if a is the nearer. The inner product is measured, and the rest depends on the
centroids alone. A point's label is the centroid that has no negative margin. Only each record's
norms, and whatever follows from the centroids or from the clusters' sums, are computed classically.
No label or shot depends on a classical inner product or distance between a record and a centroid.
Only the k-means++ start, the reported figures and the choice among starts use those.

Start reading at `strategy.MarginStrategy.step`. Each job goes through these modules in turn:

- `doubt` says how many labels are likely to be wrong, and so whether to measure more.
- `planner` sizes the next job, and `policy` shares its shots among the margins.
- `design` turns those shots into circuit rows, which load the slices of `points`.
- `products` runs the rows, and turns their counts into inner products.
- `estimates` combines those with the earlier measurements. This is where labels change.
- `moves` moves the centroids to the means, and `search` tries splitting and merging clusters.

`rivals` rules out far centroids when there are many, and `target` shares out a target's seconds.
`threshold` says whether another step is worthwhile, and `reporting` makes an iteration's result.

A constant marked "Derived" follows from the reason beside it. One marked "Tuned" was chosen by
trial on a sampling model of `fake_kingston`, at 2.6 s a job and 62 µs an execution, with seeds from
100, on the data sets of the benchmarks' `margins` section and the public ones.
"""
