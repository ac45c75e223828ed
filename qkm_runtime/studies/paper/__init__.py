"""The tables and figures of Poggiali et al. (arXiv 2212.06691), made again as studies."""
