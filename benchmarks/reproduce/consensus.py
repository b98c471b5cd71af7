"""Wang and Ong, Tables I and II, through the generated C of the `shared-supply` example."""

from benchmarks.harness.tables import markdown
from plcmpc import design as design_network
from support.networks import example, optimum, spec_of, trace

_PUBLISHED = {
    0.01: ("0.4533", "61.87", "60.99", "23 21 19 16 13 9 1 1"),
    0.005: ("0.56", "61.26", "60.91", "24 25 23 20 17 12 1 1"),
    0.001: ("0.6453", "60.95", "60.89", "49 50 48 46 42 30 6 1"),
}


def table() -> str:
    rows = []
    for epsilon, published in _PUBLISHED.items():
        spec = spec_of(example("shared-supply"), solver__epsilon=epsilon, solver__tolerance=1e-5, simulation__steps=80)
        design = design_network(spec)
        run = trace(design, "c")
        x, u = run.states - spec.states.nominal, run.inputs - spec.inputs.nominal
        planned = optimum(design.distributed.decomposition.problem, x[0]).cost + 10 * x[0] @ x[0]
        here = [
            f"{design.distributed.decomposition.problem.sets[0].high:.4f}",
            f"{planned:.3f}",
            f"{10 * (x**2).sum() + (u**2).sum():.3f}",
            " ".join(map(str, run.iterations[:8, 0])),
        ]
        rows += [[epsilon, "paper", *published, ""], ["", "here", *here, f"{run.inputs.sum(axis=1).max():.5f}"]]
    header = ["epsilon", "", "sigma", "planned cost", "closed-loop cost", "iterations", "most supply used, of 2"]
    return markdown(header, rows)
