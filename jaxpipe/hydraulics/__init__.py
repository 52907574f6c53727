"""The batched Newton-Raphson solver on the loop equations. It knows nothing of cost.

A lane is one design under one load case, and a tile is the lanes that are solved together. Arrays
are (rows, lanes), in metres and cubic metres per second. Start with `system`, which says what the
solver takes and gives, and then read `solve` and `newton`.

Once for each problem, on the host:
    numbering, topology       number the nodes and links; find a tree, loops and chains
    builders/                 turn those into the solver's arrays

For each tile, traced by JAX:
    solve, entry_checks       the way in
    sensitivity               its derivatives, forward and reverse
    newton, sparse/           the iteration, and the linear solve of each step
    chains, heads, supply     sums over chains; heads along the tree; who is cut off
    non_pipes                 the part of an iteration that is equipment and outflows
    status, switching         which status a link should have, and when it may change
    period/                   a run over time: one solve after another

What each kind of link does:
    pipes, equipment, equipment_laws, outflows

Tools that know nothing of water:
    fastmath, xla_hint, pytree
"""
