"""Classes of similar cells. A point is one cell's row of numbers, and a label is the number of its class.

methods       `classify`, which calls the chosen method; numbering and comparing classes
affinity      adaptive affinity propagation, which finds the number of classes itself
centres       k-means and fuzzy c-means
one_variable  classes of equal width, and exact k-means, along a single variable
"""

from cellsift.grading.clustering.methods import Classes, agreement, classify, weakest_first

__all__ = ["Classes", "agreement", "classify", "weakest_first"]
