"""The graph of a symmetric matrix: a node for each row, an edge for each entry off the diagonal."""

from karush_kernels.compiler import Block, ByteArray, IntArray, Integer, Size


class Graph(Block):
    """Node i has the neighbours `neighbour[start[i] : start[i + 1]]`, in any order."""

    n = Size()
    labels = Size()
    capacity = Size()

    edges = Integer()  # Each counts at both its ends.

    start = IntArray(n + 2)
    neighbour = IntArray(capacity)
    origin = IntArray(capacity)  # Where the entry of each edge stands among the caller's values.
    label = IntArray(n)  # The caller's number for each node.
    number = IntArray(labels)  # The inverse of `label`.
    hollow = ByteArray(n)  # Whether a node's diagonal is zero until a neighbour is eliminated.
    order = IntArray(n)  # The nodes in the order of their elimination.
