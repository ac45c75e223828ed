"""`QKernelKMeans`, and what its fits, plans and predictions need beyond those of `QKMeans`.

The folder, the journal, the budget and the meter are the same for both. The algorithm is in
`clustering.kernel`.
"""
