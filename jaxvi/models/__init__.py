"""Builders that state games, markets and programs as a `Problem`.

Each builder passes its other keywords (`A`, `b`, `G`, `h`, `constraints`, `start`, and `domain`
or `args` where the model leaves them open) on to `Problem`.
"""

from jaxvi.models.complementarity import lcp, mcp, ncp
from jaxvi.models.games import matrix_game, minimax, nash
from jaxvi.models.markets import cournot, linear_cournot, spatial_price
from jaxvi.models.paper import paper_example
from jaxvi.models.programs import lp, minimize, projection, qp

__all__ = [
    "cournot",
    "lcp",
    "linear_cournot",
    "lp",
    "matrix_game",
    "mcp",
    "minimax",
    "minimize",
    "nash",
    "ncp",
    "paper_example",
    "projection",
    "qp",
    "spatial_price",
]
