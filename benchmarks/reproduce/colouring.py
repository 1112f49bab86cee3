"""Graph colouring by Douglas-Rachford (Campoy, 2018, section 4.1 onwards)."""

import networkx as nx

from benchmarks.report import print_table
from benchmarks.reproduce._starts import iteration_counts, myciel, solved_and_mean, windmill
from pierra import models

# Graph, colours, formulation, iterations allowed, the thesis's percentage solved, our starts.
RATES = {
    "Petersen": (nx.petersen_graph(), 3, "binary", 500, 99.998, 300),
    "K4": (nx.complete_graph(4), 4, "binary", 100, 99.81, 300),
    "K6": (nx.complete_graph(6), 6, "binary", 100, 98.47, 300),
    "cycle of 10": (nx.cycle_graph(10), 2, "binary", 50, 99.67, 300),
    "cycle of 15": (nx.cycle_graph(15), 3, "binary", 50, 72.76, 300),
    "cycle of 20": (nx.cycle_graph(20), 2, "binary", 50, 54.38, 300),
    "Wd(6,5)": (windmill(6, 5), 6, "binary", 1000, 74.48, 200),
    "Wd(6,5), longer": (windmill(6, 5), 6, "binary", 3000, 83.41, 200),
    "Wd(6,5), cliques": (windmill(6, 5), 6, "clique", 1000, 99.99, 200),
}
# Graph, colours, the thesis's mean iterations.
RANK_MEANS = {
    "myciel3": (myciel(3), 4, 7),
    "myciel4": (myciel(4), 5, 15),
    "myciel5": (myciel(5), 6, 41),
    "myciel6": (myciel(6), 7, 179),
    "Wd(5,5)": (windmill(5, 5), 5, 20),
    "Wd(5,10)": (windmill(5, 10), 5, 33),
    "Wd(10,5)": (windmill(10, 5), 10, 33),
}


def percent_solved(name, starts):
    graph, colors, formulation, cap, *_ = RATES[name]
    counts = iteration_counts(models.coloring(graph, colors, formulation=formulation), starts, cap)
    return 100 * (counts <= cap).mean()


def rank_counts(name, starts):
    graph, colors, _ = RANK_MEANS[name]
    problem = models.coloring(graph, colors, formulation="rank")
    return iteration_counts(problem, starts, 5000, alpha=0.375)


def main():
    print_table(
        "Binary colouring model: starts solved (Campoy, Figure 4.14, Tables 4.1, 4.3 and 4.4)",
        ["graph", "colours", "within iterations", "thesis, %", "ours, %", "our starts"],
        (
            [name, colors, cap, printed, f"{percent_solved(name, starts):.1f}", starts]
            for name, (_, colors, _, cap, printed, starts) in RATES.items()
        ),
    )
    print_table(
        "Rank colouring model, alpha = 0.375 (Campoy, Tables 4.9 and 4.10)",
        ["graph", "colours", "thesis, mean iterations", "solved", "ours, mean iterations"],
        (
            [name, colors, printed, *solved_and_mean(rank_counts(name, 10))]
            for name, (_, colors, printed) in RANK_MEANS.items()
        ),
    )
