"""Finding and storing paths, and the route choices that they leave open.

Three words recur. An *arc* is anything that a path pays for: the network's links come first, and
then its listed turns. A *piece* is a run of arcs that paths share. A *pair* is an origin and a
destination for one class of vehicles.
"""
