"""The algorithm alone: k-means whose labels come from counts that a `Meter` supplies.

"The paper" is that of Poggiali et al., arXiv 2212.06691, which has the 1:1, 1:k and M:k variants.
"""
