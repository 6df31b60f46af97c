"""A solution's numbers in words: as a picture's title, and as HTML."""

import base64
import math
from html import escape

from ldf_fem.results.solution import Solution


def headline(solution: Solution) -> str:
    """The answer to the digits that its error allows, and whether to trust it."""
    text = f"{_symbol(solution)} = {_estimate(solution)}"
    return text if solution.summary.converged else f"{text}, not converged"


def table(solution: Solution) -> str:
    summary, observed = solution.summary, solution.summary.observable_value is not None
    rows = {
        _symbol(solution): _estimate(solution),
        "rate function": summary.phi if solution.is_biased else None,
        "value": summary.observable_value if solution.is_biased else None,
        "converged": "yes" if summary.converged else f"not converged: {summary.reason}",
        "local minima": ", ".join(f"{phi:.7g}" for phi in summary.minima) or None,
        "in local equilibrium": summary.local_equilibrium,
        "beyond the modes": summary.mode_correction,
        "mean": summary.observable_mean,
        "dI/da": summary.slope if observed else None,
        "reservoirs": ", ".join(map(str, solution.histories[0].contacts)),
        "nodes × slices": f"{summary.dofs} × {summary.slices}",
        "time": f"{summary.seconds:.3g} s on {summary.ranks} rank(s)",
    }
    cells = (
        f"<tr><th>{name}</th><td>{escape(value) if isinstance(value, str) else f'{value:.7g}'}</td>"
        "</tr>"
        for name, value in rows.items()
        if value is not None
    )
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'


def image(png: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="The optimal history" style="max-width: 100%" src="{source}">'


def apology(error: Exception) -> str:
    return f"<p>No picture: {escape(str(error))}</p>"


def _symbol(solution: Solution) -> str:
    summary = solution.summary
    if solution.is_biased:
        return f"μ({summary.slope:.6g})"
    return "φ" if summary.observable_value is None else f"I({summary.observable_value:.6g})"


def _estimate(solution: Solution) -> str:
    summary, error = solution.summary, solution.summary.error_estimate
    answer = summary.generating_function or 0.0 if solution.is_biased else summary.phi
    if error is None:
        return f"{answer:.6g} (fixed discretisation)"
    if not (answer and 0 < error < math.inf):
        return f"{answer:.6g} ± {error:.2g}"
    digits = math.floor(math.log10(abs(answer))) - math.floor(math.log10(error)) + 2
    return f"{answer:#.{min(max(digits, 2), 12)}g} ± {error:.1e}"
