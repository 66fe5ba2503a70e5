"""The edges between the nodes of the support, and the ways of cutting along them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from reconstruction.core.arrays import Bools, Floats, Ints
from reconstruction.model.model import Model

# SciPy's flows are 32-bit integers, and an edge can carry twice its capacity back.
_LARGEST_CAPACITY = 2**29


@dataclass(frozen=True)
class Graph:
    """A graph of `size` nodes, with edges from `first` to `second`. Each occurs once."""

    size: int
    first: Ints
    second: Ints
    weights: Floats

    @classmethod
    def merged(cls, size: int, first: Ints, second: Ints, weights: Floats) -> "Graph":
        """Edges that occur several times add their weights, and loops are left out."""
        proper = first != second
        ends = np.minimum(first, second)[proper], np.maximum(first, second)[proper]
        edges = coo_array((weights[proper], ends), (size, size)).tocsr().tocoo()
        return cls(size, edges.row, edges.col, edges.data)

    def differences(self, values: Floats) -> Floats:
        return values[self.first] - values[self.second]

    def difference_matrix(self) -> csr_array:
        rows = np.tile(np.arange(len(self.first)), 2)
        signs = np.repeat([1.0, -1.0], len(self.first))
        columns = np.concatenate([self.first, self.second])
        return csr_array((signs, (rows, columns)), (len(self.first), self.size))

    def averaged(self, values: Floats) -> Floats:
        """The mean of each node's value and its neighbours'."""
        ends, others = np.append(self.first, self.second), np.append(self.second, self.first)
        sums = values + np.bincount(ends, values[others], self.size)
        return np.asarray(sums / (1 + np.bincount(ends, minlength=self.size)))

    def variation(self, values: Floats) -> float:
        return float(self.weights @ np.abs(self.differences(values)))

    def variation_slopes(self, values: Floats) -> Floats:
        """The gradient of `variation`, without the edges whose ends are level."""
        pulls = self.weights * np.sign(self.differences(values))
        at_first = np.bincount(self.first, pulls, self.size)
        at_second = np.bincount(self.second, pulls, self.size)
        return np.asarray(at_first - at_second, float)

    def inside(self, labels: Ints | Bools) -> "Graph":
        """Only the edges whose ends have the same label."""
        return self.only(labels[self.first] == labels[self.second])

    def only(self, edges: Bools) -> "Graph":
        return Graph(self.size, self.first[edges], self.second[edges], self.weights[edges])

    def contracted(self, labels: Ints) -> "Graph":
        """With one node for each label."""
        size = int(labels.max()) + 1
        return Graph.merged(size, labels[self.first], labels[self.second], self.weights)

    def components(self) -> Ints:
        """For each node, the number of its connected part."""
        links = np.ones(len(self.first), bool), (self.first, self.second)
        matrix = coo_array(links, (self.size, self.size))
        return np.asarray(connected_components(matrix, directed=False)[1])

    def cheapest_set(self, costs: Floats) -> Bools:
        """The nodes for which Σ costs plus the weight of the edges that leave them is least."""
        if not len(self.first):
            return costs < 0
        ends = np.concatenate([self.first, self.second])
        weights = np.tile(self.weights, 2)
        # A cost beyond all that a node's edges can carry decides that node, however large it is.
        bound = 1.01 * np.bincount(ends, weights, self.size) + 1e-6 * weights.max()
        costs = np.clip(costs, -bound, bound)
        scale = _LARGEST_CAPACITY / max(np.abs(costs).max(), weights.max())
        # Rounding is against the set, so that it never makes one seem worth while.
        whole_costs, nodes = np.ceil(scale * costs), np.arange(self.size)
        source, sink, gains = self.size, self.size + 1, whole_costs < 0
        tails = np.concatenate([ends, np.where(gains, source, nodes)])
        heads = np.concatenate([self.second, self.first, np.where(gains, nodes, sink)])
        capacities = np.concatenate([np.ceil(scale * weights), np.abs(whole_costs)])
        places = tails.astype(np.int32), heads.astype(np.int32)
        network = csr_array((capacities.astype(np.int32), places), (sink + 1, sink + 1))
        spare = network - maximum_flow(network, source, sink).flow
        return np.isin(nodes, breadth_first_order(spare > 0, source, return_predecessors=False))


def support_graph(model: Model) -> Graph:
    """The mesh's edges within the support, weighted so that `variation` is near ∫ s |∇c|.

    s is the factor by which the norm's weights differ from the lumped mass.
    """
    mesh, size = model.scene.mesh, len(model.support)
    places = np.full(len(mesh.points), -1, np.int32)
    places[model.support] = np.arange(size)
    corners = np.array(list(combinations(range(mesh.dimension + 1), 2)))
    first, second = (places[mesh.cells[:, corner]].ravel() for corner in corners.T)
    within = (first >= 0) & (second >= 0)
    # A cell's edges share its volume. In space they see on average half of a gradient.
    shares = np.repeat(2 * mesh.volumes / len(corners), len(corners))
    graph = Graph.merged(size, first[within], second[within], shares[within])
    lengths = np.linalg.norm(graph.differences(mesh.points[model.support]), axis=1)
    sensitivity = model.norm_weights / mesh.lumped_mass[model.support]
    means = (sensitivity[graph.first] + sensitivity[graph.second]) / 2
    return Graph(size, graph.first, graph.second, graph.weights * means / lengths)
