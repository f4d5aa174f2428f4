"""The graph that a network lives on: its trees, paths and loops."""

from collections.abc import Collection, Iterable
from itertools import pairwise

SitePair = tuple[int, int]
#: Each site's neighbours. Their order is that of the bonds of its tensor.
Graph = dict[int, list[int]]
#: Each site's parent, in breadth-first order from a root, whose parent is None.
Tree = dict[int, int | None]


def edge(first: int, second: int) -> SitePair:
    """Return the name of the edge between two sites."""
    return (first, second) if first < second else (second, first)


def graph_of(sites: Iterable[int], edges: Iterable[SitePair]) -> Graph:
    """Return the graph with these sites and edges."""
    graph: Graph = {site: [] for site in sites}
    for first, second in edges:
        graph[first].append(second)
        graph[second].append(first)
    return graph


def edges_of(tree: Tree) -> list[SitePair]:
    """Return each site that has a parent, with that parent, nearest to the root first."""
    return [(site, parent) for site, parent in tree.items() if parent is not None]


def search(
    graph: Graph, root: int, goals: Collection[int] = (), without: SitePair | None = None
) -> Tree:
    """Return the breadth-first tree, or as much of it as reaches all of some ``goals``."""
    tree: Tree = {root: None}
    queue, missing = [root], set(goals) - {root}
    for site in queue:
        if goals and not missing:
            break
        for other in graph[site]:
            if other not in tree and edge(site, other) != without:
                tree[other] = site
                queue.append(other)
                missing.discard(other)
    return tree


def forest(graph: Graph, first: int | None = None) -> Tree:
    """Return a breadth-first tree of each component, with the one from ``first`` at the start."""
    trees: Tree = {} if first is None else search(graph, first)
    for site in graph:
        if site not in trees:
            trees |= search(graph, site)
    return trees


def path(graph: Graph, start: int, end: int, without: SitePair | None = None) -> list[int]:
    """Return the sites of a shortest path, with both ends, or none if there is no path."""
    tree = search(graph, end, [start], without)
    sites = [start] if start in tree else []
    while sites and (parent := tree[sites[-1]]) is not None:
        sites.append(parent)
    return sites


def joining_tree(graph: Graph, sites: Collection[int]) -> Tree:
    """Return the shortest paths from the first of some connected sites to the others."""
    tree, needed = search(graph, next(iter(sites)), sites), set(sites)
    for site, parent in reversed(edges_of(tree)):
        if site in needed:
            needed.add(parent)
    return {site: parent for site, parent in tree.items() if site in needed}


def num_loops(graph: Graph) -> int:
    """Return the number of independent loops."""
    return sum(map(len, graph.values())) // 2 - len(edges_of(forest(graph)))


def shortest_loops(graph: Graph) -> list[list[int]]:
    """Return the shortest loop through each edge that lies on one, each once."""
    loops: list[list[int]] = []
    covered: dict[frozenset[SitePair], None] = {}
    for first in graph if num_loops(graph) else ():
        for second in (other for other in graph[first] if other > first):
            loop = path(graph, first, second, without=(first, second))
            edges = frozenset(edge(*pair) for pair in pairwise([*loop, first]))
            if loop and edges not in covered:
                covered[edges] = None
                loops.append(loop)
    return loops
